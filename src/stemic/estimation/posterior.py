"""The observed-data posterior, sampled by emcee."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, check_count
from stemic.core.notes import Note, doubt, doubt_if, remark
from stemic.core.seeds import kernel_seed, stream
from stemic.core.workers import one_blas_thread, progress
from stemic.estimation.fitted import Fitted
from stemic.estimation.latent.labels import Relabeller
from stemic.estimation.mixing import effective_size
from stemic.estimation.newton import climb
from stemic.estimation.objective import Objective
from stemic.estimation.priors import Prior, Priors

# The normal approximation at the mode only shapes the proposals, so it need not be precise.
_MODE_TOLERANCE = 0.02
_MODE_PRECISION = 1e-3
_LINEARISATIONS = 2  # of a prior on the data's scale: at the fit, and then near the mode
_LEAST_FRACTION = 1e-4  # of information, so that a flat direction has a finite axis

_FEWEST_WALKERS = 32
_START_ATTEMPTS = 200
_START_DEFICIT = 20  # a walker so far below the approximation would linger there
_INDEPENDENCE_SHARE = 0.7  # of moves. The rest, by differential evolution, suit any shape
_PROPOSAL_DF = 12  # plus one a parameter: tails heavier than the posterior's, yet often accepted
_DRAWS_A_PARAMETER = 5  # the effective draws that the proposal's old shape counts for
_BEYOND_NOISE = 1.2  # times the largest eigenvalue that sampling error alone would give

_WARM_UP_STEPS = (12, 24, 48, 96)  # the proposal is fitted again after each
_FIRST_STEPS = 24
_FEWEST_STEPS = 8  # between two estimates of the effective size
_OVERSHOOT = 1.1  # so that the next estimate is likely to be the last
_MOST_GROWTH = 2  # of the chain at once, since a short chain's effective size is unreliable
# The budget, after which a slow sampler stops and says so.
_MOST_EVALUATIONS_A_DRAW = 200
_FEWEST_DRAWS_BUDGETED = 200
_FEWEST_STEPS_BUDGETED = 100

_USABLE_SIZE = 100  # with fewer effective draws, the limits of an interval are unreliable
_RIVAL_GAP = 5  # in log posterior density: a lower peak then holds about 1% of the mass


@dataclass(frozen=True, kw_only=True, eq=False)
class PosteriorDraws:
    """Draws from the posterior. It holds neither the fit nor its data."""

    origin: np.ndarray  # the estimate of the fit that it belongs to
    thetas: np.ndarray  # [draw, parameter], on the engine's scale
    values: np.ndarray  # [draw, label], on the data's own scale
    labels: tuple[tuple[str, str], ...]  # (node, term)
    sizes: np.ndarray  # [label], the effective sample size
    dic: float
    p_dic: float
    notes: list[Note]

    @property
    def ess(self) -> float:
        return float(self.sizes.min())

    @functools.cached_property
    def draws(self) -> pd.DataFrame:
        columns = pd.MultiIndex.from_tuples(self.labels, names=["node", "term"])
        return pd.DataFrame(self.values, columns=columns)

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        lower, upper = np.quantile(self.values, [0.025, 0.975], axis=0)
        return pd.DataFrame(
            {
                "estimate": self.draws.mean(),
                "se": self.draws.std(),
                "lower": lower,
                "upper": upper,
                "ess": self.sizes,
            }
        )

    def pick(self, fit: Fitted, m: int, rng: np.random.Generator) -> np.ndarray:
        """Choose m draws of the engine's parameters."""
        if not np.array_equal(fit.theta, self.origin):
            raise StemicError("That posterior is of another fit. Use this fit's own posterior().")
        return self.thetas[rng.choice(len(self.thetas), m, replace=m > len(self.thetas))]


def sample_posterior(fit: Fitted, priors: Priors, draws: int, root: int) -> PosteriorDraws:
    """Sample until every parameter has an effective sample size of `draws`."""
    check_count("draws", draws)
    if fit.sandwich is not None:
        raise StemicError(
            "A posterior needs a true likelihood, and a survey's weighted one would make it too "
            "narrow. Use the fit's design-based errors, and impute with proper=True or 'bootstrap'."
        )
    if not fit.parameters.free.any():
        raise StemicError("Every parameter is fixed, so there is no posterior. Free one.")
    rng = stream(root)
    prior = Prior(fit.parameters, priors)
    with one_blas_thread(), progress(None, "Posterior steps") as bar:
        target = _LogPosterior(fit, prior, kernel_seed(rng))
        ensemble = _Ensemble(target, rng, on_step=bar.update)
        ensemble.warm_up()
        size = ensemble.run_until(draws)
        chains = target.thetas(ensemble.sampler.get_chain())  # [step, walker, parameter]
        thetas = chains.reshape(-1, chains.shape[-1])
        llfs = ensemble.sampler.get_log_prob(flat=True) - prior.log_density(thetas)
        p_dic = float(2 * (target.llf(thetas.mean(axis=0)) - llfs.mean()))
    values = fit.parameters.to_user(thetas)
    ranks = pd.DataFrame(values).rank().to_numpy()  # since tails may be heavy
    return PosteriorDraws(
        origin=fit.theta,
        thetas=thetas,
        values=values,
        labels=tuple(fit.parameters.index),
        sizes=effective_size(ranks.reshape(*chains.shape[:2], -1)),
        dic=float(-2 * llfs.mean() + p_dic),
        p_dic=p_dic,
        notes=_notes(fit, prior, size, draws),
    )


class _LogPosterior:
    """The log posterior, in coordinates z in which it is near the standard normal."""

    def __init__(self, fit: Fitted, prior: Prior, seed: int) -> None:
        self.prior = prior
        self.mode = fit.solution.theta
        for _ in range(_LINEARISATIONS):
            self._objective = Objective(
                geometry=fit.solution.geometry,
                levels=fit.binding.problem.new_levels(),
                seed=seed,
                tolerance=_MODE_TOLERANCE,
                penalty=prior.normal_approximation(self.mode),
            )
            maximum = climb(self._objective, self.mode, precision=_MODE_PRECISION)
            if maximum is None:
                raise StemicError("The posterior has no mode near the fit. Check the priors.")
            self.mode = maximum.theta
            self.root = maximum.curvature.covariance_root(_LEAST_FRACTION)
        self._images = Relabeller(fit.binding).images(self.mode) if fit.model.latent else []

    def thetas(self, z: np.ndarray) -> np.ndarray:
        thetas = np.tile(self.mode, (*z.shape[:-1], 1))
        thetas[..., self._objective.geometry.free] += z @ self.root.T
        return thetas

    def llf(self, theta: np.ndarray) -> float:
        objective = self._objective
        problem = objective.geometry.problem
        return problem.integrate(theta, objective.levels, objective.seed, replicates=1).value

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Evaluate it for each walker, a row of `z`."""
        thetas = self.thetas(z)
        total = self.prior.log_density(thetas)
        for image in self._images:  # keep to the mode's own labels of the latent columns
            total[(thetas - (self.mode + image) / 2) @ (image - self.mode) > 0] = -np.inf
        for walker in np.flatnonzero(np.isfinite(total)):
            total[walker] += self.llf(thetas[walker])
        return np.where(np.isfinite(total), total, -np.inf)


class _IndependenceProposal:
    """Proposes from a Student's t fitted to the posterior, whatever the walker's place."""

    def __init__(self, k: int) -> None:
        self.mean = np.zeros(k)
        self.root = np.eye(k)  # of the scale matrix
        self.df = _PROPOSAL_DF + k

    def adapt(self, z: np.ndarray, size: float) -> None:
        """Move towards the mean and covariance of draws with the given effective size.

        The draws are believed outright only where they plainly contradict the old shape.
        """
        k = len(self.mean)
        weight = size / (size + _DRAWS_A_PARAMETER * k)

        shift = z.mean(axis=0) - self.mean
        errors = np.linalg.norm(self.root, axis=1) / np.sqrt(size)
        self.mean = self.mean + shift * np.where(abs(shift) > 3 * errors, 1.0, weight)

        covariance = np.atleast_2d(np.cov(z.T))
        relative = np.linalg.solve(self.root, np.linalg.solve(self.root, covariance).T)
        ratios, directions = np.linalg.eigh(relative)
        by_chance = (1 + np.sqrt(k / max(size, k))) ** 2  # the Marchenko-Pastur limit
        ratios = np.where(ratios > _BEYOND_NOISE * by_chance, ratios, 1 + weight * (ratios - 1))
        self.root = self.root @ directions * np.sqrt(ratios)

    def _log_density(self, z: np.ndarray) -> np.ndarray:
        squares = (np.linalg.solve(self.root, (z - self.mean).T) ** 2).sum(axis=0)
        return -(self.df + len(self.mean)) / 2 * np.log1p(squares / self.df)

    def __call__(
        self, z: np.ndarray, random: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a proposal for each walker, and the log of its Hastings ratio."""
        scale = np.sqrt(self.df / random.chisquare(self.df, size=(len(z), 1)))
        proposed = self.mean + scale * random.standard_normal(z.shape) @ self.root.T
        return proposed, self._log_density(z) - self._log_density(proposed)


class _Ensemble:
    """emcee's walkers, and the rules for how long they run."""

    def __init__(
        self, target: _LogPosterior, rng: np.random.Generator, on_step: Callable[[], None]
    ) -> None:
        import emcee  # it is slow to import

        k = len(target.root)
        self._walkers = max(2 * k + 2, _FEWEST_WALKERS)  # emcee needs two for each parameter
        self._proposal = _IndependenceProposal(k)
        self._on_step = on_step
        moves = [
            (emcee.moves.MHMove(self._proposal), _INDEPENDENCE_SHARE),
            (emcee.moves.DEMove(), 1 - _INDEPENDENCE_SHARE),
        ]
        self.sampler = emcee.EnsembleSampler(self._walkers, k, target, moves=moves, vectorize=True)
        random = np.random.RandomState(rng.integers(2**32))
        start = _starting_walkers(target, self._walkers, rng)
        self._state = emcee.State(start, random_state=random.get_state())

    def _advance(self, steps: int) -> float:
        """Take more steps, and return the smallest effective sample size so far."""
        states = self.sampler.sample(self._state, iterations=steps, skip_initial_state_check=True)
        for state in states:
            self._state = state
            self._on_step()
        return float(effective_size(self.sampler.get_chain()).min())

    def warm_up(self) -> None:
        """Fit the proposal to ever longer runs, at least two, until the walkers mix."""
        for stage, steps in enumerate(_WARM_UP_STEPS):
            size = self._advance(steps)
            draws = self.sampler.get_chain(discard=steps // 3, flat=True)
            self._proposal.adapt(draws, max(size, self._walkers))
            self.sampler.reset()
            if stage > 0 and size > 2 * self._walkers:
                return

    def run_until(self, wanted: int) -> float:
        """Run to an effective sample size or to the end of the budget. Return the size reached."""
        evaluations = _MOST_EVALUATIONS_A_DRAW * max(wanted, _FEWEST_DRAWS_BUDGETED)
        longest = max(evaluations // self._walkers, _FEWEST_STEPS_BUDGETED)
        size = self._advance(_FIRST_STEPS)
        while size < wanted and self.sampler.iteration < longest:
            done = self.sampler.iteration
            needed = done * min(_OVERSHOOT * wanted / size - 1, _MOST_GROWTH)
            size = self._advance(int(max(min(needed, longest - done), _FEWEST_STEPS)))
        return size


def _starting_walkers(target: _LogPosterior, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw from the normal approximation, and again where the likelihood is far below it."""
    z = np.empty((count, len(target.root)))
    pending = np.ones(count, dtype=bool)
    at_mode = target.llf(target.mode)
    for _ in range(_START_ATTEMPTS):
        trial = rng.standard_normal(z[pending].shape)
        z[pending] = trial
        log_prior = target.prior.log_density(target.thetas(trial))
        llfs = target(trial) - np.nan_to_num(log_prior, neginf=0.0)  # −∞ if the prior excludes it
        pending[pending] = llfs < at_mode - (trial**2).sum(axis=1) - _START_DEFICIT
        if not pending.any():
            return z
    raise StemicError("The priors exclude every value that the data allow. Check their scale.")


def _notes(fit: Fitted, prior: Prior, size: float, wanted: int) -> list[Note]:
    notes = []
    if size < wanted:
        finding = (
            f"The sampler mixed slowly, and reached an effective sample size of {size:.0f}, not "
            f"{wanted}."
        )
        notes.append(doubt_if(size < _USABLE_SIZE, "slow sampler", finding))
    if np.isinf(fit.bse).any():
        finding = "The data do not bound some parameters (see the fit's notes), so their priors do."
        notes.append(remark("bounded by priors", finding))
    llfs, thetas = zip((fit.llf, fit.theta), *fit.solution.others, strict=True)
    heights = llfs + prior.log_density(np.array(thetas))
    if (heights[1:] > heights[0] - _RIVAL_GAP).any():
        finding = (
            "The likelihood has another peak of similar height, which the sampler may not have "
            "visited."
        )
        notes.append(doubt("unvisited peak", finding))
    return notes
