"""Schomaker and Heumann (2014), tables 2 and 3: selection and averaging after imputation."""

import designs
import harness
import pandas as pd

import stemic as st

TRUTH = pd.concat([pd.Series({"Intercept": 2.5}), designs.SIX_SLOPES])


def run(rng):
    full, data = designs.six_covariates(rng, 500)
    fit, tables = designs.SIX_NORMAL.fit(data, seed=rng), {}
    for name, select in (("MA", "average"), ("MS", "exhaustive")):
        analysis = st.Regression(designs.SIX_FORMULA, select=select)
        tables |= {
            f"{name} Org": analysis.fit(full).table,
            f"{name} MI": st.infer(fit, analysis, "rubin", m=10, seed=rng).table,
            f"{name} MI Boot": st.infer(fit, analysis, "boot_mi", m=10, b=200, seed=rng).table,
            f"{name} CC": st.infer(fit, analysis, "complete_case").table,
        }
    return harness.records(tables)


if __name__ == "__main__":
    for _, results in harness.simulate("averaging", {"500": run}, 500):
        harness.show(results, TRUTH, ["mse", "se", "coverage"])
        scores = harness.scores(results, TRUTH)
        run_number = scores.groupby(["method", "term"]).cumcount()
        loss = scores["mse"].groupby([scores["method"], run_number]).sum()
        print("\nL2 loss\n", loss.groupby("method").agg(["mean", "sem"]).round(3))
        spread = scores.groupby(["method", "term"], sort=False)["estimate"].std()
        print("\nStandard deviation of the estimates\n", spread.unstack(sort=False).round(2))
