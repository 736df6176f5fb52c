"""Liu et al. (2019), table 2: the lasso in a logistic regression of low birth weight."""

import harness
import pandas as pd
from designs import hide
from scipy import special

import stemic as st

THETA = pd.Series({"Intercept": 1.307, "age": -0.025, "lwt": -0.014, "black": 1.004, "other": 0.44})
FORMULA = "low ~ age + lwt + black + other"
LASSO = st.Regression(FORMULA, family="binomial", select="lasso")
MODEL = st.Model(
    st.Bernoulli("black ~ age"),
    st.Bernoulli("other ~ age + black"),  # learns that no mother is both
    st.LogNormal("lwt ~ age + black + other"),
    st.Bernoulli(FORMULA),
)

births = st.datasets.birthwt()
MOTHERS = births[["age", "lwt"]].assign(
    black=1 * (births["race"] == 2), other=1 * (births["race"] == 3)
)
TYPICAL = MOTHERS.groupby(births["race"]).mean().loc[[1, 2]].set_axis(["p(white)", "p(black)"])


def risk(rows):
    return special.expit(THETA["Intercept"] + rows @ THETA.drop("Intercept"))


def with_risks(result):
    return pd.concat([result.table, result.predict(TYPICAL)])


def run(rng):
    full = MOTHERS.assign(low=rng.binomial(1, risk(MOTHERS)))
    age = full["age"]
    data = hide(
        rng,
        full,
        lwt=1 / (full["low"] + 0.007 * age**2),
        black=1 - 1 / (1 + 0.008 * age),
        other=1 - 1 / (1 + 0.005 * age),
    )
    fit = MODEL.fit(data, seed=rng)
    results = {
        "complete data": LASSO.fit(full),
        "complete_case": st.infer(fit, LASSO, "complete_case"),
        "rubin": st.infer(fit, LASSO, "rubin", m=5, seed=rng),
        "impute_select": st.infer(fit, LASSO, "impute_select", b=200, seed=rng),
        "efron": st.infer(fit, LASSO, "efron", b=200, seed=rng),
    }
    return harness.records({name: with_risks(result) for name, result in results.items()})


if __name__ == "__main__":
    truth = pd.concat([THETA[["lwt", "black", "other"]], risk(TYPICAL)])
    for _, results in harness.simulate("birthweight", {"189": run}, 500):
        harness.show(results, truth)
        harness.show_relative_mse(results, truth, "complete data")
