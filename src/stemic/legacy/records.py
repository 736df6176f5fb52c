"""Today's records, from the attributes that a released pickle holds."""

import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np

from stemic.choice.ranking import Ranked
from stemic.choice.search import SearchPath
from stemic.core.handle import record_of
from stemic.core.notes import Note, as_note, doubt, warn_of_doubts
from stemic.engine.likelihood import Likelihood
from stemic.estimation.curvature import Spread
from stemic.estimation.fitted import Fitted
from stemic.estimation.migrations import MIGRATIONS, formula_of_version_1
from stemic.estimation.peaks import HigherLimit, LowerPeak
from stemic.estimation.posterior import PosteriorDraws
from stemic.estimation.recorded_ranges import remember_ranges
from stemic.estimation.stochastic_em import Run
from stemic.families.custom import UsersDensity
from stemic.families.registry import Family
from stemic.imputation.completed_sets import CompletedSets
from stemic.imputation.completion import Completer
from stemic.inference.intervals import Inferred
from stemic.inference.replicates import Replicates
from stemic.inference.resamples import Resamples
from stemic.legacy.redrawing import doubts_about_redrawing
from stemic.mnar.curve import AxisTitle, Curve
from stemic.model.frames import Schema
from stemic.model.graph import ModelSpec, make_model
from stemic.model.layout import Layout, restore
from stemic.model.specification import NodeSpec, make_node
from stemic.model.units import Units
from stemic.regression.prediction import PredictionDesign
from stemic.regression.specification import RegressionSpec
from stemic.storage.rebuilt import bind_rows, fitted_data

State = dict[str, Any]

_SPELLINGS: dict[int, str] = {}  # by identity, since handles that are spelt apart can be equal


def _arrays_in_memory(old: Any) -> State:
    """An object's attributes. joblib may have mapped its arrays from the file, read-only."""
    return {
        name: np.array(value) if isinstance(value, np.ndarray) else value
        for name, value in vars(old).items()
    }


def _notes(texts: Iterable[str]) -> list[Note]:
    """That release had no codes, and marked a doubt by a class of text."""
    return [as_note(text) if type(text) in (str, Note) else doubt("other", text) for text in texts]


def _text(formula: Any) -> str:
    left = " + ".join(factor.code for factor in formula.responses)
    terms = [":".join(factor.code for factor in term.factors) for term in formula.terms]
    right = terms if formula.intercept else ["0", *terms]
    return f"{left} ~ {' + '.join(right) or '1'}"


def keep_spelling(handle: Any, state: State) -> None:
    """Remember the text of a node or an analysis, for a fit that is still to be read."""
    key = id(handle)
    _SPELLINGS[key] = _text(state["_formula"])
    weakref.finalize(handle, _SPELLINGS.pop, key)


def _spelling(handle: Any) -> str:
    return _SPELLINGS[id(handle)]


def _family(old: Any) -> Family:
    if isinstance(old, Family):
        return old
    logpdf = UsersDensity(old.logpdf)
    return Family(old.name, old.support, dict(old.parameters), logpdf, smooth=old.smooth)


def node(state: State) -> NodeSpec:
    text, _ = formula_of_version_1(_text(state["_formula"]))
    if state.get("_link"):
        return make_node("Missing", text, link=state["_link"])
    options = {} if state.get("_event") is None else {"event": state["_event"]}
    return make_node(_family(state["_family"]), text, **options)


def model(state: State) -> ModelSpec:
    return make_model(*map(record_of, state["_nodes"]))


def _schema(old: Any, formulas: list[tuple[str, str]]) -> tuple[Schema, list[Note]]:
    """Read a schema as that release's saved fits are read, given each family and formula."""
    nodes = [{"family": family, "formula": text} for family, text in formulas]
    document = MIGRATIONS[1]({"nodes": nodes, "statistics": old.statistics, "notes": []})
    statistics = {(kind, subject): value for kind, subject, value in document["statistics"]}
    return Schema(dict(old.levels), statistics), [Note(**note) for note in document["notes"]]


def _layout(old: Any) -> tuple[Layout, list[Note]]:
    """Of a fit's record or a binding, with notes on the terms that are now read otherwise."""
    nodes = [block.node for block in old.parameters.blocks]
    schema, notes = _schema(old.schema, [(each.family, _spelling(each)) for each in nodes])
    return restore(record_of(old.model), schema, old.fixed), notes


def _rows(binding: Any) -> State:
    notes = tuple(_notes(binding.notes))
    return {"frame": binding.frame, "weights": binding.weights_column, "notes": notes}


def _solution(old: Any) -> State:
    fields = _arrays_in_memory(old)
    del fields["geometry"]
    return fields | {
        "spread": Spread(**_arrays_in_memory(old.spread)),
        "likelihood": Likelihood(**_arrays_in_memory(old.likelihood)),
        "run": Run(**_arrays_in_memory(old.run)),
        "others": tuple(LowerPeak(value, np.array(theta)) for value, theta in old.others),
        "beyond": None if old.beyond is None else HigherLimit(*old.beyond),
    }


def fit(state: State) -> Fitted:
    old = state["_record"]
    layout, on_terms = _layout(old)
    data = None
    if state["_data"] is not None:
        binding, solution = state["_data"]
        data = fitted_data(layout, _rows(binding), _solution(solution))
        remember_ranges(data[0])
    return Fitted(
        layout=layout,
        theta=np.array(old.theta),
        spread=Spread(**_arrays_in_memory(old.spread)),
        llf=old.llf,
        llf_se=old.llf_se,
        nobs=old.nobs,
        gaps=old.gaps,
        converged=old.converged,
        mechanism=old.mechanism,
        seed=old.seed,
        notes=[*_notes(state["notes"]), *on_terms],
        data=data,
    )


def ranking(state: State) -> Ranked:
    return Ranked(
        fits={name: record_of(fit) for name, fit in state["_fits"].items()},
        failures=state["_failures"],
        table=state["table"],
        criterion=state["criterion"],
        seed=state["seed"],
        notes=_notes(state["notes"]),
    )


def search(state: State) -> SearchPath:
    return SearchPath(
        best=record_of(state["best"]),
        path=state["path"],
        criterion=state["_criterion"],
        notes=_notes(state["notes"]),
    )


def posterior(state: State) -> PosteriorDraws:
    return PosteriorDraws(
        origin=np.array(state["_origin"]),
        thetas=np.array(state["_thetas"]),
        values=state["draws"].to_numpy(),
        labels=tuple(state["draws"].columns),
        sizes=state["table"]["ess"].to_numpy(),
        dic=state["dic"],
        p_dic=state["p_dic"],
        notes=_notes(state["notes"]),
    )


def completed_sets(state: State) -> CompletedSets:
    """That release kept each set's parameters and seed, and not its cells."""
    old = state["_binding"]
    layout, _ = _layout(old)
    binding = bind_rows(layout, _rows(old), fitted=True)
    on_redrawing = doubts_about_redrawing(binding, old)
    warn_of_doubts(on_redrawing)
    return CompletedSets(
        binding=binding,
        sampler=binding.draw,
        completer=Completer(binding),
        thetas=np.array(state["_thetas"]),
        seeds=tuple(state["_seeds"]),
        source=state["_source"],
        notes=[*_notes(state["notes"]), *on_redrawing],
    )


def regression(state: State) -> RegressionSpec:
    return RegressionSpec(
        text=formula_of_version_1(state["formula"])[0],
        family=state["family"],
        select=state["select"],
        criterion=state["criterion"],
        event=state["event"],
        keep=tuple(formula_of_version_1(term)[0] for term in state["keep"]),
        ties=state["ties"],
    )


def _predictor(old: Any) -> PredictionDesign:
    schema, _ = _schema(old.schema, [(old.regression.family, _spelling(old.regression))])
    return PredictionDesign(record_of(old.regression), schema, np.array(old.centre))


def _replicates(old: Any) -> Replicates:
    fields = _arrays_in_memory(old)
    subjects = fields.pop("subjects")
    root = fields.pop("root")
    del fields["notes"]
    resamples = Resamples.of(Units(np.ones(subjects)), root) if subjects else None
    return Replicates(**fields, resamples=resamples)


def inference(state: State) -> Inferred:
    replicates = _replicates(state["_replicates"])
    predictor = None if state["_predictor"] is None else _predictor(state["_predictor"])
    log_ratios = None
    if predictor is not None:
        log_ratios = replicates.names if predictor.regression.has_log_ratios else ()
    return Inferred(
        method=state["method"],
        title=state["_title"],
        rule=state["_rule"],
        replicates=replicates,
        alpha=state["_alpha"],
        table=state["table"],
        draws=state["draws"],
        notes=_notes(state["notes"]),
        log_ratios=log_ratios,
        predictor=predictor,
        wins=state["wins"],
        seed=state["seed"],
        n_failed=state["n_failed"],
    )


def curve(state: State) -> Curve:
    axes = [
        AxisTitle(label=axis.label, column=axis.column, scale=None if axis.key else "link scale")
        for axis in state["_axes"]
    ]
    return Curve(
        axes=tuple(axes),
        profile=state["profile"],
        table=state["table"],
        not_rejected=state["not_rejected"],
        combined=None if state["combined"] is None else record_of(state["combined"]),
        origin=state["_origin"],
        estimate=state["_estimate"],
        alpha=state["_alpha"],
        seed=state["seed"],
        notes=_notes(state["notes"]),
    )
