"""Processor time, by the number of rows, of a model with limits, zeros and a gate."""

import time

import numpy as np
import pandas as pd

import stemic as st

MODEL = st.Model(
    st.LogNormal("lead ~ z", below="undetected"),
    st.LogNormal("spent ~ z", zero="~ z"),
    st.Bernoulli("smoker ~ z"),
    st.Poisson("packs ~ z", where="smoker == 1", otherwise=0),
    st.Normal("y ~ log(lead) + packs", clipped=(None, 3), scale="~ z"),
)


def draw(n):
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    lead = rng.lognormal(0.5 * z)
    smoker = 1.0 * (rng.random(n) < 0.4)
    packs = smoker * rng.poisson(3, n)
    spent = rng.lognormal(z) * (rng.random(n) < 0.7)
    columns = {"lead": lead.clip(min=0.55), "spent": spent, "smoker": smoker, "packs": packs}
    data = pd.DataFrame(columns).mask(rng.random((n, 4)) < 0.1)
    y = rng.normal(np.log(lead) + 0.3 * packs).clip(max=3)
    return data.assign(z=z, y=y, undetected=data["lead"] == 0.55)


if __name__ == "__main__":
    MODEL.fit(draw(500), seed=1, n_jobs=1)  # loads the kernels
    for n in (1_000, 10_000, 25_000, 50_000, 100_000):
        data = draw(n)
        start = time.process_time()
        fit = MODEL.fit(data, seed=1, n_jobs=1)
        print(f"{n:>7,} rows: {time.process_time() - start:.2f} s, converged {fit.converged}")
