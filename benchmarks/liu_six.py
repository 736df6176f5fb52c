"""Liu et al. (2019), table 1: variable selection after imputation, with six covariates."""

import designs
import harness

import stemic as st

LASSO, EXHAUSTIVE = (
    st.Regression(designs.SIX_FORMULA, select=select) for select in ("lasso", "exhaustive")
)


def after_bootstrap(fit, analysis, b, rng):
    efron = st.infer(fit, analysis, "efron", b=b, seed=rng)
    once = analysis.fit(fit.impute(1, proper=False, seed=rng)[0]).table["estimate"]
    return {"impute_select": harness.percentiles(efron.draws, once), "efron": efron.table}


def as_published(rng):
    full, data = designs.six_covariates(rng, 250)
    fit = designs.SIX_NORMAL.fit(data, seed=rng)
    tables = {
        "complete data": LASSO.fit(full).table,
        "complete_case": st.infer(fit, LASSO, "complete_case").table,
        "rubin": st.infer(fit, LASSO, "rubin", m=5, seed=rng).table,
    }
    return harness.records(tables | after_bootstrap(fit, LASSO, 200, rng))


def exhaustive(b):
    def run(rng):
        fit = designs.SIX_NORMAL.fit(designs.six_covariates(rng, 250)[1], seed=rng)
        return harness.records(after_bootstrap(fit, EXHAUSTIVE, b, rng))

    return run


if __name__ == "__main__":
    settings = {"lasso": as_published, "b200": exhaustive(200), "b1000": exhaustive(1000)}
    runs = {"lasso": 500, "b200": 500, "b1000": 300}
    for name, results in harness.simulate("six", settings, runs):
        harness.show(results, designs.SIX_SLOPES, digits=2)
        if name == "lasso":
            harness.show_relative_mse(results, designs.SIX_SLOPES, "complete data")
