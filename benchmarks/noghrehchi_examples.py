"""Noghrehchi et al. (2021), section 5: the infants' table and the Pima women."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import stemic as st


def infants():
    study = runpy.run_path(str(Path(__file__).parent.parent / "models" / "infants.py"))
    data = study["data"]
    ranking = st.rank(study["candidates"], data, weights="count", seed=1)
    print(ranking)
    cells = data.dropna().drop(columns="count")
    percent, known = 100, cells
    for name in cells:  # the chain rule: each column, given those that are still known
        second = ranking.best.predict(known, name)
        percent *= second.where(cells[name] == cells[name].max(), 1 - second)
        known = known.assign(**{name: None})
    print(cells.assign(percent=percent.round(2)))


def pima():
    data = st.datasets.pima()
    data["pregnant"] += 1  # some women have had no pregnancy
    logged = ["pregnant", "insulin", "pedigree", "age"]
    data[logged] = np.log(data[logged])
    predictors = data.columns.drop("diabetes")
    data[predictors] = (data[predictors] - data[predictors].mean()) / data[predictors].std()

    incomplete = list(data.columns[data.isna().any()])
    known, measured = "pregnant + pedigree + age", " + ".join(incomplete)
    values = st.Model(
        st.MultivariateNormal(f"{measured} ~ {known}"),
        st.Bernoulli(f"diabetes ~ {known} + {measured}"),
    )

    def with_indicators(terms):
        earlier = [f"missing({name})" for name in incomplete]
        return values.replace(
            st.Missing(f"{name} ~ {' + '.join([terms, *earlier[:i]])}")
            for i, name in enumerate(incomplete)
        )

    candidates = {
        "MCAR": with_indicators("1"),
        "MAR": with_indicators(f"{known} + diabetes"),
        "MNAR": with_indicators(f"{known} + diabetes + {measured}"),
    }
    ranking = st.rank(candidates, data, seed=1)
    print(ranking, *ranking["MNAR"].notes, sep="\n\n")
    print(pd.concat([ranking["MAR"].params, ranking["MAR"].bse], axis=1).loc["diabetes"].round(3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", st.StemicWarning)  # each is also a printed note
    infants()
    pima()
