"""Propose comparable candidates for a study, each of which has been fitted and found sound.

The path runs: `study` and `table` read the measures; `chain` orders the columns and has `drafting`
choose each node's terms on completed data; this module fits the few whole models; and `mechanisms`
asks whether one more should be MNAR.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stemic.choice.chain import Redrafter, Style
from stemic.choice.measures import Kind
from stemic.choice.mechanisms import Selection, find_selection
from stemic.choice.ranking import Ranked, rank_fits
from stemic.choice.study import Study
from stemic.core.errors import StemicError, counted, quoted
from stemic.core.notes import Note, doubt, remark
from stemic.core.seeds import stream
from stemic.core.workers import one_blas_thread
from stemic.estimation.fitted import Fitted, fit_binding
from stemic.estimation.maximise import Settings
from stemic.estimation.stochastic_em import run_for, start_chain
from stemic.model.bound import Binding, learn_and_bind
from stemic.model.frames import Values
from stemic.model.graph import ModelSpec

# Newton's method finishes from a short chain. An integration error of 0.2 moves no estimate by a
# tenth of its standard error, and a ranking integrates again where its order is in doubt.
# A last step that promises 0.03 ends within about 0.001 of the maximum. Under separation every
# step has a length near 1, so the climb goes on until that shows.
_QUICK = Settings(iterations=12, tolerance=0.2, precision=0.03, short_step=0.3)
_SAMPLED = Settings(iterations=16, tolerance=3.0)  # where precision would take minutes
_SLOPES_IF_SAMPLED = 4
_ROUGH_ITERATIONS = 10
_SAME_MAXIMUM = 0.01  # in log-likelihood: the precision of a fit
_SEED = 0  # the candidates follow from the data alone
# Integration points a row, beyond which curves are not worth their time, and a fit takes minutes.
_EFFORT_FOR_CURVES = 120
_MOST_EFFORT = 2_000
_SIZES = (8, 4, 2, 1, 0)  # coefficients of a node, tried in turn
_INTERCEPTS = (4, 3, 2, 1)  # random ones, likewise


@dataclass(frozen=True, kw_only=True, eq=False)
class _Candidate:
    style: Style
    fit: Fitted


def choose(study: Study, root: int, notes: list[Note]) -> Ranked:
    """Rank the candidates by the fits that suggested them."""
    return rank_fits(suggest(study, notes), criterion=study.criterion, root=root)


@one_blas_thread()
def suggest(study: Study, notes: list[Note]) -> dict[str, Fitted]:
    """Return the candidates by name, the plainest first."""
    chain = Redrafter(study)
    found = {"linear": _plainest(chain, notes)}
    chain.refill(_imputed(found["linear"].fit, chain))
    styles = dict(_styles(chain, found["linear"].style))
    if styles:
        _refill_roughly(chain, list(styles.values())[-1], found["linear"].fit)
    for name, style in styles.items():
        candidate = _elaborate(chain, style, found)
        if candidate and not any(_are_alike(candidate.fit, other.fit) for other in found.values()):
            found[name] = candidate
            chain.refill(_imputed(candidate.fit, chain))
    best = min(found.values(), key=lambda candidate: candidate.fit.criterion(study.criterion))
    if best.style.restrained and not study.needs_sampling:
        finding = (
            f"With all their terms, the nodes for {quoted(sorted(best.style.restrained))} "
            "predicted some rows perfectly (separation), so they keep only the strong ones."
        )
        notes.append(remark("smaller model", finding))
    _note_omissions(study, best.fit.model, notes)
    fits = {name: candidate.fit for name, candidate in found.items()}
    if study.expects_new_rows:
        return fits
    if study.clusters is not None or (selection := find_selection(chain, notes)) is None:
        finding = "Every candidate takes the values to be missing at random (MAR)."
        advice = "Data can seldom show otherwise. st.sensitivity shows how much that matters."
        notes.append(remark("MAR assumed", finding, advice))
        return fits
    return _with_selection(chain, fits, best.style, selection, notes)


def _are_alike(a: Fitted, b: Fitted) -> bool:
    """Whether two fits are of one model, perhaps factorised in two ways."""
    return a.model == b.model or (a.n_params == b.n_params and abs(a.llf - b.llf) < _SAME_MAXIMUM)


def _bound(model: ModelSpec, study: Study, most_effort: float) -> Binding:
    cluster = None if study.clusters is None else study.clusters.column
    binding = learn_and_bind(model, study.table.frame, study.weighting, cluster=cluster)
    if binding.problem.effort > most_effort:
        raise StemicError("Its integrals would take minutes.")
    return binding


def _fitted(model: ModelSpec, study: Study, most_effort: float) -> Fitted:
    settings = _SAMPLED if study.needs_sampling else _QUICK
    fit = fit_binding(_bound(model, study, most_effort), settings, _SEED)
    if not fit.converged:
        raise StemicError("Its fit did not converge.")
    if fit.spread.flat.size:
        raise StemicError("The data could not determine all its parameters.")
    return fit


def _without_separation(
    chain: Redrafter, style: Style, model: ModelSpec, most_effort: float
) -> _Candidate:
    """Fit a style's model, and again with fewer terms in any node that separates.

    A perfect pattern that outlasts this has strong evidence, and the fit's notes report it.
    """
    fit = _fitted(model, chain.study, most_effort)
    separated = {
        node
        for node, term in fit.params.index[np.isinf(fit.bse)]
        if term not in fit.model.node(node).family.parameters  # which may lie at a limit
    }
    if separated - style.restrained:
        style = dataclasses.replace(style, restrained=style.restrained | separated)
        if (smaller := chain.model(style)) != model:
            fit = _fitted(smaller, chain.study, most_effort)
    return _Candidate(style=style, fit=fit)


def _imputed(fit: Fitted, chain: Redrafter) -> Values:
    return fit.binding.draw(fit.theta, chain.sample.rows, _SEED)


def _refill_roughly(chain: Redrafter, style: Style, plainest: Fitted) -> None:
    """Imputations from a linear model dilute curves, so impute again with those found so far."""
    model = chain.model(dataclasses.replace(style, may_integrate=False))
    with contextlib.suppress(StemicError):  # and then the last imputations will do
        if model != plainest.model:
            binding = _bound(model, chain.study, _affordable(plainest))
            parameters = binding.parameters
            rng = stream(_SEED)
            run = start_chain(binding.problem, parameters.start, parameters.free, rng, warm=False)
            theta = run_for(run, rng, _ROUGH_ITERATIONS).trace[-1]
            chain.refill(binding.draw(theta, chain.sample.rows, _SEED))


def _affordable(plainest: Fitted) -> float:
    return max(_EFFORT_FOR_CURVES, 2 * plainest.binding.problem.effort)


def _plainest(chain: Redrafter, notes: list[Note]) -> _Candidate:
    """Fit the linear chain, or else the largest part of it that the data can bear."""
    failures: dict[ModelSpec, StemicError] = {}
    for style in _plain_styles(chain.study):
        model = chain.model(style)
        if model in failures:
            continue
        try:
            candidate = _without_separation(chain, style, model, _MOST_EFFORT)
        except StemicError as error:
            failures[model] = error
            continue
        if limits := _limits_of(style):
            why = next(map(str, failures.values()), "Rows lack too many categories to sum over.")
            notes.append(doubt("smaller model", f"The model was made smaller, with {limits}.", why))
        return candidate
    raise StemicError(f"Not even the smallest model could be fitted. {failures[model]}")


def _plain_styles(study: Study) -> Iterator[Style]:
    """The largest first."""
    style = Style(may_integrate=False)
    if study.needs_sampling:  # with the outcome first, each node can keep it and still be small
        style = dataclasses.replace(
            style,
            outcome_first=study.analysis is None,
            most_predictors=_SLOPES_IF_SAMPLED,
            restrained=frozenset(study.modelled),
        )
    yield style
    if study.clusters is not None and study.analysis is not None:
        yield dataclasses.replace(style, is_rescaled=True)  # which costs less than an intercept
    for most in _INTERCEPTS if study.clusters is not None else ():
        style = dataclasses.replace(style, most_intercepts=most)
        yield style
    for most in _SIZES:
        yield dataclasses.replace(style, most_predictors=min(most, style.most_predictors))


def _limits_of(style: Style) -> str:
    limits = []
    if style.is_rescaled:
        limits.append("the analysis's columns on the scales where they are normal, not as written")
    if style.most_intercepts < math.inf:
        intercepts = counted(int(style.most_intercepts), "random intercept")
        limits.append(f"at most {intercepts}, so imputations of the other columns ignore clusters")
    if style.most_predictors < math.inf:
        slopes = counted(int(style.most_predictors), "slope")
        limits.append(f"at most {slopes} a node, so imputations will weaken the other links")
    return ", and ".join(limits)


def _styles(chain: Redrafter, plainest: Style) -> Iterator[tuple[str, Style]]:
    study = chain.study
    if study.needs_sampling:
        return
    may_integrate = not study.expects_new_rows and study.clusters is None
    curved = dataclasses.replace(plainest, is_curved=True, may_integrate=may_integrate)
    yield "flexible", curved
    if study.clusters is not None:
        yield "contextual", dataclasses.replace(curved, is_contextual=True)
        return
    backwards = dataclasses.replace(curved, is_reversed=True)
    others = {}
    if not study.expects_new_rows:  # which the winner fills alone, so a rival would gain little
        others["reversed"] = backwards
    if study.analysis is None:
        others["outcome first"] = dataclasses.replace(backwards, outcome_first=True)
    orders = [chain.order(curved)]
    for name, style in others.items():
        if (order := chain.order(style)) not in orders:
            orders.append(order)
            yield name, style


def _elaborate(chain: Redrafter, style: Style, found: dict[str, _Candidate]) -> _Candidate | None:
    """Fit a style if it gives a new model, without its slow terms if they fail or take too long."""
    affordable = _affordable(found["linear"].fit)
    tried = {candidate.fit.model for candidate in found.values()}
    for each in dict.fromkeys([style, dataclasses.replace(style, may_integrate=False)]):
        if (model := chain.model(each)) in tried:
            return None
        tried.add(model)
        try:
            return _without_separation(chain, each, model, affordable)
        except StemicError:
            continue
    return None


def _with_selection(
    chain: Redrafter, fits: dict[str, Fitted], style: Style, selection: Selection, notes: list[Note]
) -> dict[str, Fitted]:
    """Add an MNAR candidate, and give the others its column's MAR node, to be of the same data."""
    name = selection.mar.column
    models = {f"{label}, MAR": fit.model.replace(selection.mar) for label, fit in fits.items()}
    chain.drawn[name] = selection.shape
    models[f"MNAR in {name}"] = chain.model(style).replace(selection.mnar)
    try:
        return {label: _fitted(model, chain.study, _MOST_EFFORT) for label, model in models.items()}
    except StemicError as error:
        finding = f"There are signs that {name!r} is MNAR, but that candidate was left out."
        notes.append(remark("MNAR left out", finding, f"{error} See st.sensitivity."))
        return fits


def _note_omissions(study: Study, model: ModelSpec, notes: list[Note]) -> None:
    """Name the imputed columns that no node relates to the outcome, or all if it is imputed."""
    outcome = study.outcome
    if outcome is None or outcome not in model.modelled:
        return
    related = {outcome, *study.outcomes, *model.node(outcome).reads}
    related |= {node.column for node in model.nodes if outcome in node.reads}
    left = [
        name
        for name, column in study.table.columns.items()
        if name not in related
        and column.kind is not Kind.DERIVED
        and study.uncertain & {name, outcome}
    ]
    if left and study.analysis is None:
        finding = (
            f"The model has no room for a link between {outcome!r} and {quoted(left)}, so "
            "imputations will weaken any that there is."
        )
        notes.append(doubt("no room", finding, "Name the terms you need in analysis=."))
