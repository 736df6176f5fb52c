"""From a bound model to its maximum: the chain, the finish, and several starts under MNAR."""

import dataclasses
import numbers
from dataclasses import dataclass

import numpy as np

from stemic.core.errors import StemicError, check_count, counted
from stemic.core.seeds import kernel_seed
from stemic.engine.likelihood import Likelihood
from stemic.engine.program import FIRST_LATTICE
from stemic.estimation.curvature import Curvature, Spread
from stemic.estimation.geometry import Geometry
from stemic.estimation.latent.heywood import spread_at_edge, without_error
from stemic.estimation.latent.search import Starts, find_latent_peaks
from stemic.estimation.newton import PRECISION, SHORT_STEP, Maximum, Stop, climb
from stemic.estimation.objective import Objective
from stemic.estimation.peaks import (
    SAME_RIDGE_GAP,
    HigherLimit,
    LowerPeak,
    find_peaks,
    higher_limit,
    selection_positions,
)
from stemic.estimation.stochastic_em import Run, run_for, run_until, settle, start_chain
from stemic.estimation.variances import with_exact_zeros
from stemic.model.bound import Binding

# Before Newton's method, the chain need only have stopped drifting.
_SIZE_BEFORE_FINISH = 4
_LONGEST_BEFORE_FINISH = 256
_SEEMING_TO_DRIFT = 0.25  # the share of parameters that may do so by chance, in so short a chain
# In a large table Newton's steps are the cheaper way, so the chain is cut short. It runs for one
# iteration for each point of a row's integral, since then it costs about a third of a step.
_MANY_ROWS = 20_000
_LENGTHS_WITH_MANY_ROWS = (12, 48)
_LENGTH_WITH_CLUSTERS = 24  # an intercept and its clusters' effects trade places very slowly
# As the estimate itself, the chain's average has a Monte Carlo error of at most 0.04 standard
# errors at the first of these effective sizes, and 0.1 at the second.
_SIZE_OF_AVERAGE = 400
_LEAST_SIZE_OF_AVERAGE = 50
_LONGEST_FOR_AVERAGE = 2**15
# The average's bias falls only with the number of clusters, and was 0.3 standard errors in a
# variance with 50. Further draws divide it, and the iterates' variance too, so they cost no more.
_DRAWS_WITH_CLUSTERS = 4

_COLLAPSED = -9.0  # the log of a scale, in standard deviations of its column
_GAIN_AT_CORNER = 0.5  # where a density has a corner the score never vanishes, so this must do

# The fraction of information that integration error could pass for.
_NOISE_OF_QUADRATURE = 1e-4
_NOISE_OF_LATTICES = 1e-3


@dataclass(frozen=True)
class Settings:
    finish: bool = True
    draws: int = 1
    iterations: int | None = None
    tolerance: float = 0.01
    precision: float = PRECISION  # see `climb`
    short_step: float = SHORT_STEP

    def __post_init__(self) -> None:
        check_count("draws", self.draws)
        if self.iterations is not None:
            check_count("iterations", self.iterations)
        if not isinstance(self.tolerance, numbers.Real) or not self.tolerance > 0:
            raise StemicError(f"tolerance must be a positive number, not {self.tolerance!r}.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A fit on the engine's scale."""

    theta: np.ndarray
    spread: Spread
    likelihood: Likelihood
    levels: np.ndarray  # the integration rule of each row
    converged: bool
    gain: float  # an estimate of how far the log-likelihood is below its maximum
    run: Run
    geometry: Geometry
    others: tuple[LowerPeak, ...]  # the highest first
    beyond: HigherLimit | None
    starts: Starts | None = None  # of a model with latent columns
    stop: str = ""  # why the climb ended


def maximise(
    binding: Binding, settings: Settings, rng: np.random.Generator, start: np.ndarray | None = None
) -> Solution:
    """Fit from a random fill, or else climb only the peak that `start` is on."""
    problem = binding.problem
    objective = Objective(
        geometry=Geometry(problem, binding.parameters.free),
        levels=problem.new_levels(),
        seed=kernel_seed(rng),
        tolerance=settings.tolerance,
    )
    selection = selection_positions(binding) if start is None else []
    starts = None
    if binding.model.latent and start is None:
        peaks, starts = find_latent_peaks(binding, objective, rng)
        objective, run = _at_peak(binding, settings, objective, peaks[0], rng)
    else:
        run = _run_chain(binding, settings, rng, start)
        peaks = [_finish(binding, settings, objective, run)] if settings.finish or selection else []
        if selection:
            first = peaks[0]
            peaks = find_peaks(objective, first, selection, rng)
            if peaks[0] is not first:
                objective, run = _at_peak(binding, settings, objective, peaks[0], rng)

    estimate = peaks[0] if settings.finish else _at_average(binding, objective, run)
    if settings.finish and problem.is_clustered:
        estimate = _with_own_curvature(objective, estimate)
    spread = invert_information(objective, estimate.curvature)
    if objective.diverges(estimate.theta):
        spread = _flat_as_unbounded(spread)
    elif at_edge := list(without_error(binding, estimate.theta).values()):
        spread = spread_at_edge(objective, estimate.theta, at_edge, _noise(objective))
    elif spread.flat.size and settings.finish:
        estimate, spread = _on_ridge(objective, estimate, spread, run.trace[0])

    has_corner = not all(block.family.smooth for block in binding.parameters.blocks)
    at_corner = has_corner and settings.finish and estimate.gain < _GAIN_AT_CORNER
    theta = estimate.theta
    if settings.finish and problem.is_clustered:
        theta = with_exact_zeros(binding.parameters, theta, spread)
    solution = Solution(
        theta=theta,
        spread=spread,
        # Fresh random numbers, because the climb has fitted the old ones.
        likelihood=problem.integrate(theta, objective.levels, kernel_seed(rng)),
        levels=objective.levels,
        converged=estimate.converged or at_corner,
        gain=estimate.gain,
        run=run,
        geometry=objective.geometry,
        others=tuple(LowerPeak(peak.value, peak.theta) for peak in peaks[1:] if peak.converged),
        beyond=higher_limit(binding, peaks[0], selection, objective.seed) if selection else None,
        starts=starts,
        stop=estimate.stop.value,
    )
    # The climb needs less precision than the value that is reported.
    if settings.tolerance / 2 < solution.likelihood.error < np.inf:
        return sharpen(solution, settings.tolerance / 3, rng)
    return solution


def _at_peak(
    binding: Binding,
    settings: Settings,
    objective: Objective,
    peak: Maximum,
    rng: np.random.Generator,
) -> tuple[Objective, Run]:
    """The integration rules and the chain must belong to the peak that is reported."""
    objective = objective.afresh()
    objective.evaluate(peak.theta, order=0)
    return objective, _run_chain(binding, settings, rng, peak.theta)


def sharpen(solution: Solution, tolerance: float, rng: np.random.Generator) -> Solution:
    """Integrate again at the same parameters, more precisely."""
    problem = solution.geometry.problem
    levels = solution.levels.copy()
    # The pass that chooses the rules stops when it happens to see a small error, so use another.
    problem.integrate(solution.theta, levels, kernel_seed(rng), tolerance=tolerance)
    likelihood = problem.integrate(solution.theta, levels, kernel_seed(rng))
    return dataclasses.replace(solution, likelihood=likelihood)


def _run_chain(
    binding: Binding, settings: Settings, rng: np.random.Generator, start: np.ndarray | None
) -> Run:
    free = binding.parameters.free
    theta = binding.parameters.start
    if start is not None:
        theta = np.where(free, start, theta)
    copies = _DRAWS_WITH_CLUSTERS if binding.problem.is_clustered and not settings.finish else 1
    draws = max(settings.draws, copies)
    chain = start_chain(binding.problem, theta, free, rng, warm=start is not None, draws=draws)
    if settings.iterations is not None:
        return run_for(chain, rng, settings.iterations)
    if not settings.finish:
        return run_until(chain, rng, _SIZE_OF_AVERAGE / copies, _LONGEST_FOR_AVERAGE // copies)
    if len(binding.frame) > _MANY_ROWS:
        return run_for(chain, rng, int(np.clip(binding.problem.effort, *_LENGTHS_WITH_MANY_ROWS)))
    if binding.problem.is_clustered:
        return run_for(chain, rng, _LENGTH_WITH_CLUSTERS)
    return run_until(chain, rng, _SIZE_BEFORE_FINISH, _LONGEST_BEFORE_FINISH, _SEEMING_TO_DRIFT)


def _finish(binding: Binding, settings: Settings, objective: Objective, run: Run) -> Maximum:
    """Climb from the chain's average to the nearest maximum."""
    start = run.average
    if binding.problem.has_cheap_exact_em:
        start = settle(binding.problem, start, binding.parameters.free)
    maximum = climb(objective, start, precision=settings.precision, short_step=settings.short_step)
    if maximum is None:
        raise _not_finite(binding, objective, run.average)
    if not maximum.converged:
        _refuse_collapsed_scale(binding, maximum.theta)
    return maximum


def _with_own_curvature(objective: Objective, maximum: Maximum) -> Maximum:
    """A climb's last information is from nearby, and that on a variance changes too fast for it."""
    point = objective.evaluate(maximum.theta, order=2)
    if not point.possible:
        return maximum
    return dataclasses.replace(maximum, curvature=objective.curvature(point))


def _at_average(binding: Binding, objective: Objective, run: Run) -> Maximum:
    point = objective.evaluate(run.average, order=2)
    if not point.possible:
        raise _not_finite(binding, objective, run.average)
    curvature = objective.curvature(point)
    return Maximum(
        theta=point.theta,
        value=point.value,
        converged=run.size >= _LEAST_SIZE_OF_AVERAGE,
        gain=float(point.score @ curvature.step(point.score) / 2),
        stop=Stop.NOT_CLIMBED,
        curvature=curvature,
    )


def invert_information(objective: Objective, curvature: Curvature) -> Spread:
    return curvature.spread(_noise(objective))


def _noise(objective: Objective) -> float:
    uses_lattices = (objective.levels >= FIRST_LATTICE).any()
    return _NOISE_OF_LATTICES if uses_lattices else _NOISE_OF_QUADRATURE


def _flat_as_unbounded(spread: Spread) -> Spread:
    """Near a threshold, the likelihood is flat because a coefficient is diverging."""
    unbounded = np.hstack([spread.unbounded, spread.flat])
    return dataclasses.replace(spread, unbounded=unbounded, flat=spread.flat[:, :0])


def _on_ridge(
    objective: Objective, maximum: Maximum, spread: Spread, chain_start: np.ndarray
) -> tuple[Maximum, Spread]:
    """Choose a point on a ridge, and find all the directions in which the ridge runs."""
    # The chain drifts along a ridge to a degenerate end, so prefer the point nearest its start.
    central = climb(objective, chain_start)
    if central is not None and central.value > maximum.value - SAME_RIDGE_GAP:
        maximum = central
        spread = invert_information(objective, central.curvature)
    if not spread.flat.size:
        return maximum, spread

    # A ridge may curve, so a chord to a second point shows more parameters moving than a tangent.
    tangent = spread.flat.sum(axis=1)
    step = tangent / objective.geometry.reach(tangent)
    other = climb(objective, objective.moved(maximum.theta, step))
    if other is None or abs(other.value - maximum.value) > SAME_RIDGE_GAP or spread.unbounded.size:
        return maximum, spread
    chord = (other.theta - maximum.theta)[objective.geometry.free]
    return maximum, dataclasses.replace(spread, flat=np.column_stack([spread.flat, chord]))


def _refuse_collapsed_scale(binding: Binding, theta: np.ndarray) -> None:
    """A likelihood without a bound would win every ranking."""
    for block, span in zip(binding.parameters.blocks, binding.parameters.slices, strict=True):
        scaled = block.family.standardised and block.free[block.slopes]
        if scaled and theta[span][block.slopes] < _COLLAPSED:
            cluster = block.node.formula.cluster
            remedy = f" If it has one value a cluster, give it per={cluster!r}." if cluster else ""
            raise StemicError(
                f"The likelihood has no maximum: the {block.family.name} node for "
                f"{block.node.name!r} fits some values exactly, and its scale shrinks to 0. That "
                "comes of few rows or many tied values. Use fewer terms, or another family."
                + remedy
            )


def _not_finite(binding: Binding, objective: Objective, theta: np.ndarray) -> StemicError:
    bad = ~np.isfinite(objective.evaluate(theta, order=0).likelihood.rows)
    where = ""
    if bad.any():
        example = binding.frame.index[bad.argmax()]
        where = f" in {counted(bad.sum(), 'row')}, such as row {example!r}"
    return StemicError(
        f"The likelihood or its derivatives are not finite{where}. Look for extreme values or "
        "fixed parameters that the families cannot produce, or simplify the model."
    )
