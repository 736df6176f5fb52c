import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import stored_examples
from scipy.special import expit

import stemic as st
from stemic.families.registry import families

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def families_restored():
    """Forget the families that a module's tests register."""
    known = set(families())
    yield
    for name in set(families()) - known:
        del families()[name]


@pytest.fixture(scope="session")
def released_kinds():
    """One object of each kind that the first release had."""
    known = dict(families())
    with pytest.warns(st.StemicWarning):  # one candidate cannot be fitted
        objects = stored_examples.objects()
    families().clear()
    families().update(known)
    return objects


def simulate(n, seed):
    rng = np.random.default_rng(seed)
    z, group = rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    x = 0.5 * z + rng.normal(size=n)
    y = 1 + x + 0.5 * z + (group == "b") + rng.normal(size=n)
    frame = pd.DataFrame({"z": z, "group": group, "x": x, "y": y})
    frame.loc[rng.random(n) < expit(-1.5 + 0.6 * y), "x"] = np.nan
    return frame


@pytest.fixture
def study():
    """x is missing at random, given y."""
    return simulate(200, 0)


@pytest.fixture(scope="session")
def model():
    return st.Model(st.Normal("x ~ z"), st.Normal("y ~ x + z + group"))


@pytest.fixture(scope="session")
def fit(model):
    return model.fit(simulate(200, 0), seed=1)
