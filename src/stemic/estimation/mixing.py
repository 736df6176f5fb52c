"""How much a Markov chain has learned."""

import numpy as np

_NO_VARIANCE = 1e-18  # what rounding leaves of a constant


def effective_size(chains: np.ndarray) -> np.ndarray:
    """Estimate the effective sample size of each parameter in draws [step, chain, parameter].

    Each chain is split in two, and disagreement between the parts counts as correlation, so a
    drifting chain has a size near 2 however long it is (Vehtari et al. 2021). A parameter that
    never moves has an infinite size.
    """
    n = len(chains) // 2
    halves = np.concatenate([chains[:n], chains[-n:]], axis=1)
    means = halves.mean(axis=0)
    power = np.abs(np.fft.rfft(halves - means, 2 * n, axis=0)) ** 2
    covariances = np.fft.irfft(power.mean(axis=1), axis=0)[:n] / n
    variance = covariances[0] + means.var(axis=0, ddof=1)
    moving = variance > _NO_VARIANCE
    correlations = 1 - (covariances[0] - covariances) / np.where(moving, variance, 1.0)
    # Geyer's initial monotone sequence: sums of adjacent pairs are positive and never rise.
    pairs = correlations[: n - 1 : 2] + correlations[1::2]
    autocorrelation_time = 2 * np.minimum.accumulate(np.maximum(pairs, 0.0)).sum(axis=0) - 1
    return np.where(moving, n * halves.shape[1] / np.maximum(autocorrelation_time, 1.0), np.inf)
