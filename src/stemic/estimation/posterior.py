"""The observed-data posterior, sampled by emcee."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, check_count
from stemic.core.notes import Doubt
from stemic.core.seeds import kernel_seed, stream
from stemic.core.workers import one_blas_thread, progress
from stemic.estimation.fitted import Fitted
from stemic.estimation.mixing import effective_size
from stemic.estimation.newton import Surface, climb
from stemic.estimation.priors import Prior

Priors = Mapping[tuple[str, str], Any]
_PROPOSAL_DF = 12
_MOST_EVALUATIONS_A_DRAW = 200


class PosteriorDraws:
    def __init__(
        self, fit: Fitted, thetas: np.ndarray, llf: np.ndarray, llf_at_mean: float, notes: list[str]
    ) -> None:
        parameters = fit.parameters
        self.origin, self.thetas = fit.theta, thetas.reshape(-1, thetas.shape[-1])
        values = parameters.to_user(self.thetas)
        self.draws = pd.DataFrame(values, columns=parameters.index)
        ranks = self.draws.rank().to_numpy().reshape(*thetas.shape[:2], -1)  # tails may be heavy
        lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
        self.table = pd.DataFrame(
            {
                "estimate": self.draws.mean(),
                "se": self.draws.std(),
                "lower": lower,
                "upper": upper,
                "ess": effective_size(ranks),
            }
        )
        self.ess, self.notes = float(self.table["ess"].min()), notes
        self.p_dic = float(2 * (llf_at_mean - llf.mean()))
        self.dic = float(-2 * llf.mean() + self.p_dic)

    def pick(self, fit: Fitted, m: int, rng: np.random.Generator) -> np.ndarray:
        if not np.array_equal(fit.theta, self.origin):
            raise StemicError("That posterior is of another fit. Use this fit's own posterior().")
        return self.thetas[rng.choice(len(self.thetas), m, replace=m > len(self.thetas))]


class _Target:
    """The log posterior of all walkers, in coordinates where it is near the standard normal."""

    def __init__(self, fit: Fitted, prior: Prior, seed: int) -> None:
        solution, self.prior, self.seed = fit.solution, prior, seed
        self.problem, self.free = fit.binding.problem, fit.parameters.free
        self.centre = solution.theta
        for _ in range(2):  # a prior on the data's scale is linearised where the last climb ended
            penalty = prior.normal_approximation(self.centre)
            surface = Surface(
                solution.geometry, self.problem.new_levels(), seed, 0.02, None, penalty
            )
            summit = climb(surface, self.centre, 1e-3)
            if summit is None:
                raise StemicError("The posterior has no mode near the fit. Check the priors.")
            self.centre, self.levels = summit.theta, surface.levels
            self.axes = summit.curvature.root(1e-4)

    def thetas(self, z: np.ndarray) -> np.ndarray:
        thetas = np.tile(self.centre, (*z.shape[:-1], 1))
        thetas[..., self.free] += z @ self.axes.T
        return thetas

    def llf(self, theta: np.ndarray) -> float:
        return self.problem.integrate(theta, self.levels, self.seed, replicates=1).value

    def __call__(self, z: np.ndarray) -> np.ndarray:
        thetas = self.thetas(z)
        total = self.prior.log_density(thetas)
        for i in np.flatnonzero(np.isfinite(total)):
            total[i] += self.llf(thetas[i])
        return np.where(np.isfinite(total), total, -np.inf)


class _Independent:
    """Proposes from a Student's t fitted to the posterior, whatever the walker's place."""

    def __init__(self, k: int) -> None:
        self.mean, self.factor, self.df = np.zeros(k), np.eye(k), _PROPOSAL_DF + k

    def adapt(self, z: np.ndarray, size: float) -> None:
        trust = size / (size + 5 * len(self.mean))
        spread = np.atleast_2d(np.cov(z.T))
        old, shift = self.factor @ self.factor.T, z.mean(axis=0) - self.mean
        # Where the draws plainly contradict the old shape, they are believed outright.
        sizes, turn = np.linalg.eigh(
            np.linalg.solve(self.factor, np.linalg.solve(self.factor, spread).T)
        )
        noise = (1 + np.sqrt(len(self.mean) / max(size, len(self.mean)))) ** 2
        sizes = np.where(sizes > 1.2 * noise, sizes, 1 + trust * (sizes - 1))
        self.mean = self.mean + shift * np.where(shift**2 * size > 9 * np.diag(old), 1.0, trust)
        self.factor = self.factor @ turn * np.sqrt(sizes)

    def _log_density(self, z: np.ndarray) -> np.ndarray:
        squares = (np.linalg.solve(self.factor, (z - self.mean).T) ** 2).sum(axis=0)
        return -(self.df + len(self.mean)) / 2 * np.log1p(squares / self.df)

    def __call__(self, z: np.ndarray, random: Any) -> tuple[np.ndarray, np.ndarray]:
        scale = np.sqrt(self.df / random.chisquare(self.df, size=(len(z), 1)))
        proposed = self.mean + scale * random.standard_normal(z.shape) @ self.factor.T
        return proposed, self._log_density(z) - self._log_density(proposed)


def sample_posterior(fit: Fitted, priors: Priors, draws: int, root: int) -> PosteriorDraws:
    import emcee

    check_count("draws", draws)
    if not fit.n_params:
        raise StemicError("Every parameter is fixed, so there is no posterior. Free one.")
    rng, k, prior = stream(root), fit.n_params, Prior(fit.parameters, priors)
    walkers = max(2 * k + 2, 32)
    with one_blas_thread(), progress(None, "Posterior steps") as bar:
        target, proposal = _Target(fit, prior, kernel_seed(rng)), _Independent(k)
        moves = [(emcee.moves.MHMove(proposal), 0.7), (emcee.moves.DEMove(), 0.3)]
        sampler = emcee.EnsembleSampler(walkers, k, target, moves=moves, vectorize=True)
        random = np.random.RandomState(rng.integers(2**32))
        state = emcee.State(_first_walkers(target, walkers, rng), random_state=random.get_state())

        def advance(steps: int) -> float:
            nonlocal state
            for state in sampler.sample(state, iterations=steps, skip_initial_state_check=True):  # noqa: B007, B020
                bar.update()
            return float(effective_size(sampler.get_chain()).min())

        for steps in (12, 24, 48, 96):
            size = advance(steps)
            proposal.adapt(sampler.get_chain(discard=steps // 3, flat=True), max(size, walkers))
            sampler.reset()
            if steps > 12 and size > 2 * walkers:
                break
        longest = max(_MOST_EVALUATIONS_A_DRAW * max(draws, 200) // walkers, 100)
        size = advance(24)
        while size < draws and sampler.iteration < longest:
            wanted = sampler.iteration * min(1.1 * draws / size - 1, 2)
            size = advance(int(np.clip(wanted, 8, max(longest - sampler.iteration, 8))))
        thetas = target.thetas(sampler.get_chain())
        flat = thetas.reshape(-1, thetas.shape[-1])
        llf = sampler.get_log_prob(flat=True) - prior.log_density(flat)
        at_mean = target.llf(flat.mean(axis=0))
    return PosteriorDraws(fit, thetas, llf, at_mean, _notes(fit, prior, size, draws))


def _first_walkers(target: _Target, walkers: int, rng: np.random.Generator) -> np.ndarray:
    z, pending = np.empty((walkers, target.axes.shape[1])), np.ones(walkers, dtype=bool)
    top = target.llf(target.centre)
    for _ in range(200):
        z[pending] = rng.standard_normal(z[pending].shape)
        thetas = target.thetas(z[pending])
        # A walker far below the approximation, as behind a separated coefficient, would linger.
        values = target(z[pending]) - np.nan_to_num(target.prior.log_density(thetas), neginf=0.0)
        pending[pending] = values < top - (z[pending] ** 2).sum(axis=1) - 20
        if not pending.any():
            return z
    raise StemicError("The priors exclude every value that the data allow. Check their scale.")


def _notes(fit: Fitted, prior: Prior, size: float, draws: int) -> list[str]:
    notes: list[str] = []
    if size < draws:
        text = (
            f"The sampler mixed slowly, and reached an effective sample size of {size:.0f}, not "
            f"{draws}."
        )
        notes.append(Doubt(text) if size < 100 else text)
    if np.isinf(fit.bse).any():
        notes.append(
            "The data do not bound some parameters (see the fit's notes), so their priors do."
        )
    values, thetas = zip((fit.llf, fit.theta), *fit.solution.others, strict=True)
    heights = values + prior.log_density(np.array(thetas))
    if (heights[1:] > heights[0] - 5).any():
        notes.append(
            Doubt(
                "The likelihood has another peak of similar height, which the sampler may not "
                "have visited."
            )
        )
    return notes
