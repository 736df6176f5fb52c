"""Data that more than one benchmark draws."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import stemic as st


def h(u):
    return 1 - 1 / (u**2 + 1)


def clayton(rng, n, margins):
    """Draw from a Clayton copula with parameter 1, through its gamma frailty."""
    uniform = 1 / (1 + rng.exponential(size=(n, len(margins))) / rng.exponential(size=(n, 1)))
    return pd.DataFrame(
        {f"x{j + 1}": margin.ppf(uniform[:, j]) for j, margin in enumerate(margins)}
    )


def hide(rng, frame, **chances):
    return frame.assign(
        **{name: frame[name].mask(rng.random(len(frame)) < p) for name, p in chances.items()}
    )


SIX_SLOPES = pd.Series([-3, -0.25, 0, -1.5, 0, 0.35], [f"x{j}" for j in range(1, 7)])
SIX_FORMULA = "y ~ x1 + x2 + x3 + x4 + x5 + x6"
SIX_NORMAL = st.Model(st.MultivariateNormal("x1 + x4 + x5 + y ~ x2 + x3 + x6"))
SIX_MARGINS = [
    stats.norm(0.5, 1),
    stats.lognorm(0.5, scale=np.exp(0.5)),
    stats.weibull_min(1.75, scale=1.9),
    stats.expon(),
    stats.gamma(0.25, scale=2),
    stats.norm(0.25, 1),
]


def six_covariates(rng, n):
    """The complete and the incomplete data of Schomaker and Heumann (2014)."""
    full = clayton(rng, n, SIX_MARGINS)
    full["y"] = 2.5 + full @ SIX_SLOPES + rng.normal(0, np.exp(1.25), n)
    return full, hide(
        rng,
        full,
        x1=h(0.15 * full["y"]),
        x4=1 - 1 / (1 + 0.02 * full["x2"] ** 3),
        x5=expit(1 - 2 * full["x3"]),
    )


def normal_table(rows, columns, share=0.15):
    """Correlated normal columns, half of them missing a share, and their joint normal model."""
    rng = np.random.default_rng(0)
    shared = rng.normal(size=rows)
    frame = pd.DataFrame({f"x{j}": shared + rng.normal(size=rows) for j in range(columns)})
    incomplete, complete = frame.columns[: columns // 2], frame.columns[columns // 2 :]
    model = st.Model(st.MultivariateNormal(f"{' + '.join(incomplete)} ~ {' + '.join(complete)}"))
    return hide(rng, frame, **dict.fromkeys(incomplete, share)), model
