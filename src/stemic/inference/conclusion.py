"""Turn the outcomes of resamples into a result, and report what went wrong in them."""

import math

import numpy as np

from stemic.core.errors import quoted
from stemic.core.notes import Doubt
from stemic.inference import combining as rules
from stemic.inference.analysis import Runner, refuse_unknown
from stemic.inference.intervals import Inferred
from stemic.inference.methods import METHODS
from stemic.inference.pooling import gather, inclusion
from stemic.inference.reading import aligned, all_names
from stemic.inference.resampling import Outcome
from stemic.regression.estimate import Estimate


def conclude(
    method: str,
    title: str,
    runner: Runner,
    points: list[Estimate],
    outcomes: list[Outcome],
    shape: tuple[int, int],
    alpha: float,
    root: int,
    notes: list[str],
) -> Inferred:
    names = all_names(
        [*points, *(estimate for outcome in outcomes for estimate in outcome.estimates)]
    )
    lined_up = [
        [aligned(e, names, bool(outcome.lacking)) for e in outcome.estimates]
        for outcome in outcomes
    ]
    estimates = [estimate for part in lined_up for estimate in part]
    refuse_unknown(estimates)
    draws = np.full((len(outcomes), math.prod(shape) // len(outcomes), len(names)), np.nan)
    succeeded = np.array([outcome.error is None for outcome in outcomes])
    draws[succeeded] = np.reshape(
        [estimate.values for estimate in estimates], (-1, *draws.shape[1:])
    )
    replicates = (
        gather([aligned(point, names) for point in points]) if points else rules.Replicates(names)
    )
    replicates.draws, replicates.subjects, replicates.root = (
        draws.reshape(*shape, -1),
        len(runner.binding.units.subjects),
        root,
    )
    included = inclusion(estimates)
    if included is not None and runner.design is None:
        notes = [
            *notes,
            Doubt("Terms that a result lacked counted as not selected, with estimate 0."),
        ]
    notes = notes + _mishaps(outcomes, draws[succeeded], names)
    result = Inferred(
        method, title, METHODS[method].rule, replicates, alpha, notes, included, runner.predictor
    )
    result.n_failed = int((~succeeded).sum())
    return result


def _mishaps(outcomes: list[Outcome], draws: np.ndarray, names: tuple) -> list[str]:
    notes, total = list[str](), len(outcomes)

    def report(count: int, text: str, serious: float) -> None:
        if count:
            notes.append(
                (Doubt if count > serious * total else str)(
                    f"In {count:,} of {total:,} resamples {text}"
                )
            )

    errors = [outcome.error for outcome in outcomes if outcome.error is not None]
    if errors:
        report(
            len(errors),
            "the analysis failed, and they were left out. The first error was "
            f"{type(errors[0]).__name__}: {errors[0]}",
            0.01,
        )
    warned = [outcome.warning for outcome in outcomes if outcome.warning]
    if warned:
        report(len(warned), f"the analysis warned. The first was {warned[0]}", 1)
    lacking = [outcome.lacking for outcome in outcomes if outcome.lacking]
    report(
        len(lacking),
        f"a level of {quoted(dict.fromkeys(c for part in lacking for c in part))} was absent. "
        "Levels stayed those of the full data.",
        1,
    )
    for bad, fault in (
        (np.isnan(draws), "could not be estimated, and those values were left out"),
        (
            np.isinf(draws),
            "had no finite estimate (separation). Those values count in percentiles, but not in "
            "means. Where they fill a tail, the limits are percentiles and se is infinite",
        ),
    ):
        terms = quoted(
            name for name, flagged in zip(names, bad.any(axis=(0, 1)), strict=True) if flagged
        )
        report(
            int(bad.any(axis=(1, 2)).sum()),
            f"one of {terms} {fault}." if " and " in terms else f"{terms} {fault}.",
            0.025,
        )
    return notes
