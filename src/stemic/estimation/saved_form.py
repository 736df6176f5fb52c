"""Fits as versioned JSON: plain values only, so that a file cannot run code."""

import json
import os
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from stemic.core.errors import StemicError
from stemic.core.notes import Note, as_note
from stemic.estimation.curvature import Spread
from stemic.estimation.fitted import Fitted
from stemic.estimation.migrations import MIGRATIONS, Document
from stemic.estimation.sandwich import Sandwich
from stemic.io.write import write_text
from stemic.model.frames import Schema
from stemic.model.graph import make_model
from stemic.model.layout import Layout, restore
from stemic.model.specification import declare
from stemic.model.survey import SurveyDesign

FORMAT = "stemic fit"
VERSION = 2
ROUND_TRIP = 1e-6  # the relative error that rescaling the estimates again may leave
_SUMMARIES: dict[str, Callable[[Any], Any]] = {
    "llf": float,
    "llf_se": float,
    "nobs": int,
    "gaps": lambda counts: {name: int(count) for name, count in counts.items()},
    "converged": bool,
    "mechanism": str,
    "seed": int,
}


def save(fit: Fitted, path: str | os.PathLike[str]) -> None:
    for name, levels in fit.layout.schema.levels.items():
        if odd := [level for level in levels or () if not isinstance(level, str | int | float)]:
            raise StemicError(
                f"Column {name!r} has levels such as {odd[0]!r}, which JSON cannot hold. Make them "
                "text with .cat.rename_categories(str), and fit again."
            )
    write_text(path, json.dumps(to_document(fit), ensure_ascii=False) + "\n")


def to_document(fit: Fitted) -> Document:
    """Describe a fit, without its data, in plain values."""
    layout = fit.layout
    return {
        "format": FORMAT,
        "version": VERSION,
        "stemic": metadata.version("stemic"),
        "nodes": [
            {"family": node.kind, "formula": str(node.formula), "options": node.options}
            for node in layout.model.in_order
        ],
        "fixed": [[*map(str, key), float(value)] for key, value in layout.fixed.items()],
        **{name: kind(getattr(fit, name)) for name, kind in _SUMMARIES.items()},
        "llf_se": fit.llf_se if np.isfinite(fit.llf_se) else "inf",
        "notes": [vars(as_note(note)) for note in fit.notes],
        "params": [[*label, value] for label, value in fit.params.items()],
        "levels": layout.schema.levels,
        "statistics": [[*key, value] for key, value in layout.schema.statistics.items()],
        "theta": fit.theta.tolist(),
        "spread": {name: np.asarray(value).tolist() for name, value in vars(fit.spread).items()},
        "sandwich": None if fit.sandwich is None else _plain_sandwich(fit.sandwich),
    }


def load(path: str | os.PathLike[str]) -> Fitted:
    name = repr(os.fspath(path))
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise StemicError(f"{name} cannot be read: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise StemicError(f"{name} is not a whole file from Fit.save. For data, use st.read.")
    if document.get("version") not in (*MIGRATIONS, VERSION):
        raise StemicError(
            f"{name} has format version {document.get('version')!r}, and this stemic reads "
            f"versions up to {VERSION}. Upgrade stemic."
        )
    try:
        return _from_document(document)
    except StemicError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, SyntaxError) as e:
        raise StemicError(
            f"{name} is damaged ({type(e).__name__}: {e}). Save the fit again."
        ) from None


def _from_document(document: Document) -> Fitted:
    """Rebuild a fit. A family of the user's own must be registered."""
    while document["version"] != VERSION:
        document = MIGRATIONS[document["version"]](document)
    layout = _layout(document)
    parameters = layout.parameters
    fit = Fitted(
        layout=layout,
        theta=np.array(document["theta"], dtype=float).reshape(parameters.start.shape),
        spread=_spread(document["spread"], int(parameters.free.sum())),
        sandwich=_sandwich(document.get("sandwich"), int(parameters.free.sum())),
        notes=[Note(**note) for note in document["notes"]],
        **{name: kind(document[name]) for name, kind in _SUMMARIES.items()},
    )
    if [(node, term) for node, term, _ in document["params"]] != list(fit.params.index):
        raise ValueError("its parameters' names contradict its model and levels")
    listed = [value for _, _, value in document["params"]]
    if not np.allclose(fit.params, listed, rtol=ROUND_TRIP, atol=np.finfo(float).tiny):
        raise ValueError("its estimates contradict each other")
    if not np.isfinite(fit.spread.root).all():
        raise ValueError("its covariance is not finite")
    return fit


def _layout(document: Document) -> Layout:
    nodes = [declare(n["family"], n["formula"], **n["options"]) for n in document["nodes"]]
    statistics = {(kind, _as_tuples(of)): value for kind, of, value in document["statistics"]}
    fixed = {(node, term): value for node, term, value in document["fixed"]}
    return restore(make_model(*nodes), Schema(dict(document["levels"]), statistics), fixed)


def _as_tuples(value: Any) -> Any:
    """JSON has only lists, and an expression is nested tuples."""
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) else value


def _plain_sandwich(sandwich: Sandwich) -> dict[str, Any]:
    return {
        "design": sandwich.design.given,
        "df": sandwich.df,
        "plain_root": sandwich.plain_root.tolist(),
        "effects": sandwich.effects.tolist(),
        "mean_effect": sandwich.mean_effect,
    }


def _sandwich(stored: dict[str, Any] | None, k: int) -> Sandwich | None:
    if stored is None:
        return None
    return Sandwich(
        design=SurveyDesign(**stored["design"]),
        df=int(stored["df"]),
        plain_root=np.array(stored["plain_root"], dtype=float).reshape(k, k),
        effects=np.array(stored["effects"], dtype=float).reshape(k, k),
        mean_effect=float(stored["mean_effect"]),
    )


def _spread(stored: dict[str, Any], k: int) -> Spread:
    def directions(name: str) -> np.ndarray:
        columns = np.array(stored[name], dtype=float)
        return columns.reshape(k, len(columns.T))

    return Spread(
        root=np.array(stored["root"], dtype=float).reshape(k, k),
        unbounded=directions("unbounded"),
        flat=directions("flat"),
        fmi=float(stored["fmi"]),
        weakest=np.array(stored["weakest"], dtype=float),
    )
