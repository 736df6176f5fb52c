"""Does choosing the families by BIC beat a fixed normal model, or R's mice?

The six-covariate design has an exponential x4 and a gamma x5. All methods impute the same data
sets 20 times, fit the full regression and pool by Rubin's rules.
"""

import io
import itertools
import tempfile
from pathlib import Path

import designs
import harness
import pandas as pd

import stemic as st

ANALYSIS = st.Regression(designs.SIX_FORMULA)
FAMILIES = {"normal": st.Normal, "gamma": st.Gamma, "log-normal": st.LogNormal}
CANDIDATES = {
    f"{first}, {second}": st.Model(
        st.Normal("x1 ~ x2 + x3 + x6"),
        FAMILIES[first]("x4 ~ x1 + x2 + x3 + x6"),
        FAMILIES[second]("x5 ~ x1 + x2 + x3 + x4 + x6"),
        st.Normal(designs.SIX_FORMULA),
    )
    for first, second in itertools.product(FAMILIES, repeat=2)
}


def by_mice(data, rng):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False, na_rep="NA")
        r = harness.r_process("mice.R")
        print(rng.integers(2**31), path, sep="\n", file=r.stdin, flush=True)
        text = "".join(r.stdout.readline() for _ in range(len(data.columns) + 1))
    return pd.read_csv(io.StringIO(text), index_col="term")


def run(rng):
    full, data = designs.six_covariates(rng, 250)
    ranking = st.rank(CANDIDATES, data, seed=rng, n_jobs=1)
    tables = {
        "complete data": ANALYSIS.fit(full).table,
        "BIC": st.infer(ranking.best, ANALYSIS, "rubin", m=20, seed=rng).table,
        "normal": st.infer(ranking["normal, normal"], ANALYSIS, "rubin", m=20, seed=rng).table,
        "mice": by_mice(data, rng),
    }
    return harness.choices(ranking) + harness.records(tables)


def run_automatic(rng):
    """The same comparison, with the candidates that st.impute suggests."""
    _, data = designs.six_covariates(rng, 250)
    normal = CANDIDATES["normal, normal"].fit(data, seed=rng)
    tables = {
        "st.impute": st.impute(data, analysis=ANALYSIS, seed=rng).pool(ANALYSIS).table,
        "normal": normal.impute(20, seed=rng).pool(ANALYSIS).table,
        "mice": by_mice(data, rng),
    }
    return harness.records(tables)


if __name__ == "__main__":
    # By their module, so that workers keep their R between runs.
    from families_or_mice import run, run_automatic

    for name, results in harness.simulate(
        "families", {"250": run, "automatic": run_automatic}, 500
    ):
        if name == "250":
            harness.show_choices(results)
        harness.show(results, designs.SIX_SLOPES)
        harness.show_relative_mse(results, designs.SIX_SLOPES, "mice")
