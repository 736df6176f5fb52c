"""From a bound model to its maximum: the chain, the finish, and several starts under MNAR."""

import dataclasses
import numbers
from dataclasses import dataclass

import numpy as np

from stemic.engine.problem import Likelihood
from stemic.errors import StemicError, check_count, counted
from stemic.fitting.curvature import Geometry, Spread
from stemic.fitting.newton import Summit, Surface, climb
from stemic.fitting.stem import Run, run_until, start_chain
from stemic.model.binding import Binding
from stemic.model.expressions import reads
from stemic.randomness import kernel_seed

# The effective sample size asked of the chain, and its greatest length.
_BEFORE_FINISH, _PLAIN = (8, 256), (400, 2**15)
_START_VALUES = (-1.5, 1.5, -4.0, 4.0)  # log odds for one standard deviation
_MOST_STARTS = 16
_SEARCH_ROWS = 5_000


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
    if searched:
        first, summits = summits[0], _search(binding, surface, summits[0], searched, rng)
        if summits[0] is not first:
            surface.levels = problem.new_levels()
            summits[0] = climb(surface, summits[0].theta) or summits[0]
            run = _run(binding, settings, rng, summits[0].theta)
    summit = summits[0] if settings.finish else _at_average(binding, surface, run)
    # Fresh random numbers, because the climb has fitted the old ones.
    likelihood = problem.integrate(summit.theta, surface.levels, kernel_seed(rng))
    rough = not all(block.family.smooth for block in binding.parameters.blocks)
    solution = Solution(
        summit.theta,
        summit.curvature.spread(1e-4 if likelihood.error < 1e-3 else 1e-3),
        likelihood,
        surface.levels,
        summit.converged or (rough and settings.finish and summit.gain < 0.5),
        summit.gain,
        run,
        surface.geometry,
        tuple((other.value, other.theta) for other in summits[1:] if other.converged),
    )
    # The climb needs less precision than the value that is reported.
    imprecise = settings.tolerance / 2 < likelihood.error < np.inf
    return sharpen(solution, settings.tolerance / 3, rng) if imprecise else solution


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
    return run_until(chain, rng, *(_BEFORE_FINISH if settings.finish else _PLAIN))


def _at_average(binding: Binding, surface: Surface, run: Run) -> Summit:
    point = surface.point(run.average, 2)
    if point.value == -np.inf:
        return _refuse(binding, surface, run.average)
    curvature = surface.curvature(point)
    gain = float(point.score @ curvature.step(point.score, 0.0) / 2)
    return Summit(point.theta, point.value, run.size >= 50, gain, curvature)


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


def selection_positions(binding: Binding) -> list[int]:
    """The free coefficients that make the model MNAR, those of a node's own column first."""
    found = []
    for block, span in zip(binding.parameters.blocks, binding.parameters.slices, strict=True):
        for j, column in enumerate(block.columns if block.node._link else ()):
            incomplete = reads(column.expression) & binding.missing.keys()
            if incomplete and block.free[j]:
                found.append((block.node._column not in incomplete, span.start + j))
    return [position for _, position in sorted(found)]


def _search(
    binding: Binding,
    surface: Surface,
    first: Summit,
    positions: list[int],
    rng: np.random.Generator,
) -> list[Summit]:
    """Start again from a spread of values of each MNAR coefficient. Return maxima, best first."""
    problem, free = binding.problem, binding.parameters.free
    weights = problem.weights * (
        rng.random(len(problem.weights)) * len(problem.weights) < 2 * _SEARCH_ROWS
    )
    sampled = not np.array_equal(weights, problem.weights)
    starts = [
        (p, v)
        for values in (_START_VALUES[:2], _START_VALUES[2:])
        for p in positions
        for v in values
    ]

    def explore(theta: np.ndarray, known: list[Summit], weights: np.ndarray) -> None:
        def is_known(theta: np.ndarray, value: float) -> bool:
            return any(_is_near(theta[free] - s.theta[free], s.value - value, s) for s in known)

        loose = dataclasses.replace(
            surface, levels=problem.new_levels(), tolerance=0.1, weights=weights
        )
        summit = climb(loose, theta, 1e-3, is_known)
        if summit is not None and not is_known(summit.theta, summit.value):
            known.append(summit)
            known.sort(key=lambda s: -s.value + 0.05 * (s is not first))

    found = [] if sampled else [first]
    if sampled:
        explore(first.theta, found, weights)
    base = list(found)
    for position, value in starts[: max(_MOST_STARTS, 2 * min(len(positions), 20))]:
        theta, held = (found or [first])[0].theta.copy(), free.copy()
        theta[position], held[position] = value, False
        chain = start_chain(problem, theta, held, rng, warm=True, weights=weights)
        explore(run_until(chain, rng, np.inf, 16).average, found, weights)
    if sampled:
        others, found = [s for s in found if not any(s is b for b in base)], [first]
        for summit in others[:3]:
            explore(summit.theta, found, problem.weights)
    return found


def _is_near(offset: np.ndarray, drop: float, summit: Summit) -> bool:
    """Whether a point is within about a standard error of a maximum, and not above it."""
    coordinates = np.linalg.solve(summit.curvature.axes, offset)
    return drop > -0.05 and (
        abs(drop) < 0.02 or np.abs(summit.curvature.shares) @ coordinates**2 < 1.0
    )
