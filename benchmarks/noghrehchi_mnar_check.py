"""The MNAR study's data sets again, by brute force: a fixed grid and SciPy's BFGS, not stemic."""

import zlib

import numpy as np
import pandas as pd
from noghrehchi_mnar import draw
from scipy import optimize, special

GRID = np.linspace(-2.75, 2.75, 23)  # around each true mean, where the standard deviation is 0.5
TRUTH = np.array([0.5, -0.7, -0.75, 0.5, -0.85, 1, 1, -1, -1, -1, 1, -1, -0.5, -1, -0.5, 1, -1])
SELECTION = [10, 11, 15, 16]


def expand(data):
    """Return every completion of each distinct row, the first of each row, and the rows' counts."""
    rows = data.groupby(["x1", "x2", "y"], dropna=False).size()
    parts = []
    for x1, x2, y in rows.index:
        first, second = np.meshgrid(
            GRID + 0.5 if np.isnan(x1) else x1, GRID - 0.5 if np.isnan(x2) else x2
        )
        parts.append(
            np.reshape(np.broadcast_arrays(first, second, y, *np.isnan([x1, x2])), (5, -1))
        )
    return np.hstack(parts), np.array([part.shape[1] for part in parts]), rows.to_numpy()


def loss(theta, points, sizes, counts):
    x1, x2, y, r1, r2 = points
    one = np.ones(len(y))
    z1 = (x1 - theta[0]) / np.exp(theta[1])
    z2 = (x2 - theta[2] - theta[3] * x1) / np.exp(theta[4])
    log = -(z1**2 + z2**2) / 2 - theta[1] - theta[4]
    slope = z2 / np.exp(theta[4])
    scores = [z1 / np.exp(theta[1]), z1**2 - 1, slope, slope * x1, z2**2 - 1]
    for response, design in (
        (y, [one, x1, x2]),
        (r1, [one, y, x1, x2]),
        (r2, [one, y, r1, x1, x2]),
    ):
        eta = theta[len(scores) : len(scores) + len(design)] @ design
        log = log + response * eta - np.logaddexp(0, eta)
        scores += [*((response - special.expit(eta)) * np.array(design))]
    starts = np.cumsum(sizes) - sizes
    top = np.maximum.reduceat(log, starts)
    odds = np.exp(log - np.repeat(top, sizes))
    total = np.add.reduceat(odds, starts)
    weights = odds * np.repeat(counts / total, sizes)
    return -counts @ (top + np.log(total)), -np.array(scores) @ weights


def maximise(start, table, held=()):
    free = ~np.isin(np.arange(len(start)), held)

    def restricted(theta):
        value, gradient = loss(theta * free, *table)
        return value, gradient * free

    options = {"gtol": 1e-3, "maxiter": 100, "hess_inv0": np.eye(len(start)) / 100}
    return optimize.minimize(restricted, start, method="BFGS", jac=True, options=options)


def run(n, index):
    rng = np.random.default_rng([zlib.crc32(f"mnar-{n}".encode()), index])
    table = expand(draw(n, rng))
    mar = maximise(TRUTH, table, SELECTION)
    starts = np.tile(TRUTH, (3, 1))
    starts[:, SELECTION] *= np.array([[1], [-1], [4]])
    mnar = min((maximise(start, table) for start in starts), key=lambda fit: fit.fun)
    statistic = 2 * (mar.fun - mnar.fun)
    return {
        "AIC picks MNAR": statistic > 8,
        "BIC picks MNAR": statistic > 4 * np.log(n),
        "MAR slope": mar.x[6],
        "MNAR slope": mnar.x[6],
    }


if __name__ == "__main__":
    print(pd.DataFrame([run(250, index) for index in range(100)]).agg(["mean", "sem"]).round(3))
