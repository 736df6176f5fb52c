"""From a bound model to its maximum: the chain, the finish, and several starts under MNAR."""

import dataclasses
import numbers
from dataclasses import dataclass

import numpy as np

from stemic.core.errors import StemicError, check_count, counted
from stemic.core.seeds import kernel_seed
from stemic.engine.integrator import Likelihood
from stemic.engine.program import FIRST_LATTICE
from stemic.estimation.curvature import Spread
from stemic.estimation.geometry import Geometry
from stemic.estimation.newton import STEEP, Summit, Surface, climb
from stemic.estimation.peaks import find_peaks, look_beyond, selection_positions
from stemic.estimation.stochastic_em import Run, run_until, start_chain
from stemic.model.bound import Binding

# The effective sample size asked of the chain, and its greatest length.
_BEFORE_FINISH, _PLAIN = (4, 256), (400, 2**15)
_MANY_ROWS, _BEFORE_LARGE_FINISH = 20_000, (np.inf, 12)  # there, Newton steps are the cheaper way
_COLLAPSED = -9.0  # the log of a scale, in standard deviations of its column


@dataclass(frozen=True)
class Settings:
    finish: bool = True
    draws: int = 1
    iterations: int | None = None
    tolerance: float = 0.01

    def __post_init__(self) -> None:
        check_count("draws", self.draws)
        if self.iterations is not None:
            check_count("iterations", self.iterations)
        if not isinstance(self.tolerance, numbers.Real) or not self.tolerance > 0:
            raise StemicError(f"tolerance must be a positive number, not {self.tolerance!r}.")


@dataclass(frozen=True)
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
    others: tuple[tuple[float, np.ndarray], ...]  # lower maxima
    beyond: tuple[float, int] | None  # a higher likelihood as this coefficient runs off


def maximise(
    binding: Binding, settings: Settings, rng: np.random.Generator, start: np.ndarray | None = None
) -> Solution:
    """Fit from a random fill, or else follow the one hill that `start` is on."""
    problem, free = binding.problem, binding.parameters.free
    surface = Surface(
        Geometry(problem, free), problem.new_levels(), kernel_seed(rng), settings.tolerance
    )
    run = _run(binding, settings, rng, start)
    searched = selection_positions(binding) if start is None else []
    summits = []
    if settings.finish or searched:
        summits = [climb(surface, run.average) or _refuse(binding, surface, run.average)]
    if summits and not summits[0].converged:
        _refuse_a_spike(binding, summits[0].theta)
    if searched:
        first, summits = summits[0], find_peaks(surface, summits[0], searched, rng)
        if summits[0] is not first:
            surface.levels = problem.new_levels()
            surface.point(summits[0].theta, 0)  # sets the levels
            run = _run(binding, settings, rng, summits[0].theta)
    summit = summits[0] if settings.finish else _at_average(binding, surface, run)
    spread = summit.curvature.spread(_noise(surface))
    if problem.steepness(summit.theta) > STEEP:  # so near a threshold, flat means unbounded
        spread = dataclasses.replace(
            spread, unbounded=np.c_[spread.unbounded, spread.flat], flat=spread.flat[:, :0]
        )
    elif spread.flat.size and settings.finish:
        summit, spread = _along_ridge(surface, summit, spread, run.trace[0])
    # Fresh random numbers, because the climb has fitted the old ones.
    likelihood = problem.integrate(summit.theta, surface.levels, kernel_seed(rng))
    rough = not all(block.family.smooth for block in binding.parameters.blocks)
    solution = Solution(
        summit.theta,
        spread,
        likelihood,
        surface.levels,
        summit.converged or (rough and settings.finish and summit.gain < 0.5),
        summit.gain,
        run,
        surface.geometry,
        tuple((other.value, other.theta) for other in summits[1:] if other.converged),
        look_beyond(binding, surface, summits[0], searched) if searched else None,
    )
    # The climb needs less precision than the value that is reported.
    imprecise = settings.tolerance / 2 < likelihood.error < np.inf
    return sharpen(solution, settings.tolerance / 3, rng) if imprecise else solution


def _noise(surface: Surface) -> float:
    """The share of information that integration error could pass for."""
    return 1e-3 if (surface.levels >= FIRST_LATTICE).any() else 1e-4


def _along_ridge(
    surface: Surface, summit: Summit, spread: Spread, first: np.ndarray
) -> tuple[Summit, Spread]:
    """On a ridge the chain drifts to a degenerate end, so prefer the point nearest its start.

    A ridge may curve, so a second point on it shows more parameters that move than its tangent.
    """
    central = climb(surface, first)
    if central is not None and central.value > summit.value - 0.02:
        summit, spread = central, central.curvature.spread(_noise(surface))
    if not spread.flat.size:
        return summit, spread
    tangent = spread.flat.sum(axis=1)
    other = climb(surface, surface.moved(summit.theta, tangent / surface.geometry.reach(tangent)))
    if other is None or abs(other.value - summit.value) > 0.02 or spread.unbounded.size:
        return summit, spread
    chord = (other.theta - summit.theta)[surface.geometry.free]
    return summit, dataclasses.replace(spread, flat=np.c_[spread.flat, chord])


def sharpen(solution: Solution, tolerance: float, rng: np.random.Generator) -> Solution:
    """Integrate again at the same parameters, more precisely."""
    problem, levels = solution.geometry.problem, solution.levels.copy()
    problem.integrate(solution.theta, levels, kernel_seed(rng), tolerance=tolerance)
    likelihood = problem.integrate(solution.theta, levels, kernel_seed(rng))
    return dataclasses.replace(solution, likelihood=likelihood)


def _run(
    binding: Binding, settings: Settings, rng: np.random.Generator, start: np.ndarray | None
) -> Run:
    parameters, warm = binding.parameters, start is not None
    theta = (
        parameters.start if start is None else np.where(parameters.free, start, parameters.start)
    )
    chain = start_chain(
        binding.problem, theta, parameters.free, rng, warm=warm, draws=settings.draws
    )
    if settings.iterations is not None:
        return run_until(chain, rng, np.inf, settings.iterations)
    if not settings.finish:
        return run_until(chain, rng, *_PLAIN)
    large = len(binding.frame) > _MANY_ROWS
    return run_until(chain, rng, *(_BEFORE_LARGE_FINISH if large else _BEFORE_FINISH))


def _at_average(binding: Binding, surface: Surface, run: Run) -> Summit:
    point = surface.point(run.average, 2)
    if point.value == -np.inf:
        return _refuse(binding, surface, run.average)
    curvature = surface.curvature(point)
    gain = float(point.score @ curvature.step(point.score, 0.0) / 2)
    return Summit(point.theta, point.value, run.size >= 50, gain, curvature)


def _refuse_a_spike(binding: Binding, theta: np.ndarray) -> None:
    """A likelihood without a bound would win every ranking."""
    for block, span in zip(binding.parameters.blocks, binding.parameters.slices, strict=True):
        scaled = block.family.standardised and block.free[block.slopes]
        if scaled and theta[span][block.slopes] < _COLLAPSED:
            raise StemicError(
                f"The likelihood has no maximum: the {block.family.name} node for "
                f"{block.node.name!r} fits some values exactly, and its scale shrinks to 0. That "
                "comes of few rows or many tied values. Use fewer terms, or another family."
            )


def _refuse(binding: Binding, surface: Surface, theta: np.ndarray) -> Summit:
    bad = ~np.isfinite(surface.point(theta, 0).at.rows)
    where = (
        f" in {counted(bad.sum(), 'row')}, such as row {binding.frame.index[bad.argmax()]!r}"
        if bad.any()
        else ""
    )
    raise StemicError(
        f"The likelihood or its derivatives are not finite{where}. Look for extreme values or "
        "fixed parameters that the families cannot produce, or simplify the model."
    )
