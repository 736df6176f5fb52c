"""Independent draws of clusters' shared cells, with their rows' own cells integrated out."""

import numpy as np

from stemic.engine.clusters.integrand import Integrand, Places, cell_values
from stemic.engine.clusters.modes import Modes, find_modes

# Steps of an independence sampler. Near a normal curve in a few dimensions each forgets a third or
# more of its past, and even a tenth would leave 3% of a start that is already close.
_STEPS = 32
_PROPOSAL_DF = 5  # of Student's t, whose tails bound the weights
_DF_FOR_COUNTS = 2  # a count of 0 is a long tail on the log scale
_UNIFORM_SHARE = 0.05  # bounds the weight of a part whose mass Laplace's formula underrates


def draw_shared(integrand: Integrand, members: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return [member, cell] for members that may repeat, with NaN where no value is possible."""
    batch = integrand.batch
    modes = find_modes(integrand, np.unique(members))
    is_live = np.isfinite(modes.log_mass[members])
    possible = is_live.any(axis=1)
    values = np.full((len(members), len(batch.placement.cells)), np.nan)
    members = members[possible]
    log_mass = modes.log_mass[members]
    chances = np.exp(log_mass - np.logaddexp.reduce(log_mass, axis=1, keepdims=True))
    if batch.gaussian:
        part = _choose(chances, rng)
        places = modes.at(members, part, rng.standard_normal((len(members), 1, batch.dimension)))
    else:
        uniform = is_live[possible] / is_live[possible].sum(axis=1, keepdims=True)
        chances += _UNIFORM_SHARE * (uniform - chances)
        places = _by_metropolis(integrand, modes, members, chances, rng)
    values[possible], _ = cell_values(batch, places, rounded=True)
    return values


def _choose(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pick a column in each row."""
    totals = chances.cumsum(axis=1)
    return (totals > rng.random((len(chances), 1)) * totals[:, -1:]).argmax(axis=1)


def _by_metropolis(
    integrand: Integrand,
    modes: Modes,
    members: np.ndarray,
    chances: np.ndarray,
    rng: np.random.Generator,
) -> Places:
    count = len(members)
    size = integrand.batch.dimension
    df = _DF_FOR_COUNTS if integrand.batch.has_counts else _PROPOSAL_DF
    current = Places(member=members, part=np.zeros(count, int), t=np.full((count, size), np.nan))
    log_weight = np.full(count, -np.inf)
    for _ in range(_STEPS):
        part = _choose(chances, rng)
        stretch = np.sqrt(df / rng.chisquare(df, count))
        z = stretch[:, None] * rng.standard_normal((count, size))
        proposed = modes.at(members, part, z[:, None])
        log_proposal = np.log(chances[np.arange(count), part]) - modes.log_volume[members, part]
        log_proposal -= (df + size) / 2 * np.log1p((z * z).sum(axis=1) / df)
        new_weight = integrand(proposed) + modes.log_share(proposed) - log_proposal
        accepted = new_weight > log_weight - rng.exponential(size=count)
        current.part[accepted] = part[accepted]
        current.t[accepted] = proposed.t[accepted]
        log_weight[accepted] = new_weight[accepted]
    return current
