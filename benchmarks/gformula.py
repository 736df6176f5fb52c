"""Setting 4 of Schomaker and Heumann (2018): a cohort, its imputation model and its estimator.

Run it to check the design against the paper's true values.
"""

import numpy as np
import pandas as pd
from designs import h, hide
from scipy.special import expit

import stemic as st

END = 12
TRUTH = pd.Series({"always": -1.03, "never": -2.45})
MEASURES = ("L1", "L2", "L3", "Y")
# A normal draw outside the limits is replaced by a uniform one from the range on that side.
LIMITS = {
    "L1": ((0, 10000), (0, 50), (5000, 10000)),
    "L2": ((0.06, 0.8), (0.03, 0.09), (0.7, 0.8)),
    "L3": ((-5, 5), (-10, -3), (3, 10)),
    "Y": ((-5, 5), (-10, -3), (3, 10)),
}


def cohort(rng, n, rule=None):
    """Draw complete histories, as observed or with treatment held at `rule` and no censoring."""

    def draw(name, mean, sd):
        (least, most), below, above = LIMITS[name]
        x = rng.normal(mean, sd)
        return np.select([x < least, x > most], [rng.uniform(*below, n), rng.uniform(*above, n)], x)

    v1 = rng.random(n) < 4392 / 5826
    v2, v3 = rng.random(n) < np.where(v1, 2222 / 4392, 758 / 1434), rng.uniform(1, 5, n)
    l1 = draw("L1", np.where(v1, 650, 720), np.where(v1, 350, 400))
    l2 = draw("L2", 0.16 + 0.05 * (l1 - 650) / 650, 0.07)
    shift = 0.1 * v3 + 0.05 * (l1 - 650) / 650 + 0.05 * (l2 - 16) / 16
    l3 = draw("L3", np.where(v1, -1.65, -2.05) + shift, 1)
    y = draw("Y", -2.6 + 0.1 * (v3 > 2) + 0.3 * ~v1 + l3 + 1.45, 1.1)
    s1, s2, s3 = (l1 - 671.7468) / 3522.788 + 1, (l2 - 0.1648594) / 0.6980332 + 1, l3 + 1.5135
    a, censored = np.zeros(n), np.zeros(n, dtype=bool)
    columns = {"V1": 1.0 * v1, "V2": 1.0 * v2, "V3": v3}
    for t in range(END + 1):
        if t:
            growth = (13 if t <= 4 else 4 if t <= 8 else 0) * np.log(46.5 * t)
            d1 = draw("L1", growth + l1 + 2 * l2 + 2 * l3 + 2.5 * a, 50) - l1
            d2 = draw("L2", l2 + 0.0003 * d1 + 0.0005 * l3 + 0.0005 * a * s1, 0.02) - l2
            d3 = draw("L3", l3 + 0.0017 * d1 + 0.2 * d2 + 0.005 * a * s2, 0.5) - l3
            l1, l2, l3, before = l1 + d1, l2 + d2, l3 + d3, a
            if rule is None:
                start = expit(-2.4 + 0.015 * (750 - l1) + 5 * (0.2 - l2) - 0.8 * l3 + 0.8 * t)
                a = np.maximum(a, (rng.random(n) < start) & ~censored)
                leave = expit(-6 + 0.01 * (750 - l1) + (0.2 - l2) - 0.65 * l3 - a)
                censored = censored | (rng.random(n) < leave)
            else:
                a = np.full(n, rule)
            change = 0.00005 * d1 - 0.000001 * d1**2 * s1 + 0.01 * d2 - 0.0001 * d2**2 * s2
            change += 0.07 * d3 * s3 - 0.001 * (d3 * s3) ** 2
            y = draw("Y", y + change + 0.005 * a + 0.075 * before + 0.05 * a * before, 0.01)
        names = (f"{name}_{t}" for name in (*MEASURES, "A", "C"))
        columns |= dict(zip(names, (l1, l2, l3, y, a, 1.0 * censored), strict=True))
    return pd.DataFrame(columns)


def observe(rng, full):
    """Hide values at random, and all that follow censoring, in the order L, A, C, Y."""
    chances = {}
    for t in range(END + 1):
        l1, l3, y = (full[f"{name}_{t}"] for name in ("L1", "L3", "Y"))
        gone, scales = full[f"C_{max(t - 1, 0)}"], (0.00005 * t, 0.015 * t, 0.015 * t)
        scales = scales if t else (0.001, 0.2, 0.7)
        chances |= {
            f"L1_{t}": gone + 0.1,
            f"L2_{t}": gone + h(scales[0] * l1),
            f"L3_{t}": gone + h(scales[1] * y),
            f"Y_{t}": full[f"C_{t}"] + h(scales[2] * l3),
        }
    return hide(rng, full, **chances)


def _visit(t):
    """Each visit is jointly normal, given the last and the treatment around it."""
    past = [f"{name}_{t - 1}" for name in MEASURES] if t else ["V1", "V2", "V3"]
    treatment = [f"A_{s}" for s in (t - 1, t) if s > 0]
    now = " + ".join(f"{name}_{t}" for name in MEASURES)
    return st.MultivariateNormal(f"{now} ~ {' + '.join(past + treatment)}")


MODEL = st.Model(*map(_visit, range(END + 1)))  # 52 incomplete columns


def estimate(data):
    """The sequential g-formula: regress on the history, set the treatment, and step back."""
    column = dict(zip(data.columns, data.to_numpy(float).T, strict=True))
    expected = np.tile(column[f"Y_{END}"][:, None], 2)
    for t in range(END, 0, -1):
        names = {f"{name}_{s}" for name in MEASURES[:3] for s in (t - 1, t)}
        history = [column[name] for name in sorted({*names, f"Y_{t - 1}", "L3_0"})]
        history.append(column["L3_0"] * (column[f"L3_{t}"] - column[f"L3_{t - 1}"]))
        treatment = [column[f"A_{s}"] for s in (t - 1, t) if s > 0]
        design = np.array([*treatment, np.ones(len(data)), *history])
        used = design * (1 - column[f"C_{t}"])
        beta = np.linalg.solve(used @ design.T, used @ expected)
        k = len(treatment)
        expected = design[k:].T @ beta[k:] + [beta[:k, 0].sum(), 0]
    return pd.Series(expected.mean(axis=0), TRUTH.index)


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    for label, held in (("always", 1.0), ("never", 0.0)):
        outcome = cohort(generator, 400_000, held)[f"Y_{END}"]
        print(f"{label}: {outcome.mean():.3f} ({outcome.sem():.3f}), paper {TRUTH[label]}")
    print(
        "From 400,000 complete histories:", estimate(cohort(generator, 400_000)).round(3).to_dict()
    )
