"""Fits as versioned JSON: plain values only, so that a file cannot run code."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stemic import __version__
from stemic.core.errors import Doubt, StemicError
from stemic.estimation.curvature import Spread
from stemic.estimation.fitted import Fit, Record
from stemic.io.write import write_text
from stemic.model.bound import lay_out, read_values
from stemic.model.design_matrix import Designer
from stemic.model.frames import Schema
from stemic.model.graph import Model
from stemic.model.specification import make_node

FORMAT, VERSION = "stemic fit", 1
_FIELDS: dict[str, Callable[[Any], Any]] = {
    "llf": float,
    "llf_se": float,
    "nobs": int,
    "gaps": lambda counts: {name: int(count) for name, count in counts.items()},
    "converged": bool,
    "mechanism": str,
    "seed": int,
}


def save(record: Record, path: str | os.PathLike[str]) -> None:
    for name, levels in record.schema.levels.items():
        if odd := [v for v in levels or () if not isinstance(v, str | int | float)]:
            raise StemicError(
                f"Column {name!r} has levels such as {odd[0]!r}, which JSON cannot hold. Make them "
                "text with .cat.rename_categories(str), and fit again."
            )
    parameters, spread = record.parameters, record.spread
    document = {
        "format": FORMAT,
        "version": VERSION,
        "stemic": __version__,
        "nodes": [
            {"family": n.family, "formula": n.formula, "options": n._options}
            for n in record.model.nodes
        ],
        "fixed": [[*map(str, key), float(value)] for key, value in record.fixed.items()],
        **{name: kind(getattr(record, name)) for name, kind in _FIELDS.items()},
        "llf_se": record.llf_se if np.isfinite(record.llf_se) else "inf",
        "notes": [{"text": note, "doubt": isinstance(note, Doubt)} for note in record.notes],
        "params": [
            [*key, value]
            for key, value in zip(
                parameters.index, parameters.to_user(record.theta).tolist(), strict=True
            )
        ],
        "levels": record.schema.levels,
        "statistics": record.schema.statistics,
        "theta": record.theta.tolist(),
        "spread": {name: np.asarray(value).tolist() for name, value in vars(spread).items()},
    }
    write_text(path, json.dumps(document, ensure_ascii=False) + "\n")


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit
        It has its estimates and criteria, and imputes and predicts new rows. A family of your
        own must be registered first.
    """
    name = repr(os.fspath(path))
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise StemicError(f"{name} cannot be read: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise StemicError(f"{name} is not a whole file from Fit.save. For data, use st.read.")
    if document.get("version") != VERSION:
        raise StemicError(
            f"{name} has format version {document.get('version')!r}, and this stemic reads "
            f"version {VERSION}. Upgrade stemic."
        )
    try:
        return Fit(_record(document), None)
    except StemicError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise StemicError(
            f"{name} is damaged ({type(error).__name__}: {error}). Save the fit again."
        ) from None


def _record(document: dict[str, Any]) -> Record:
    model = Model(
        *(make_node(n["family"], n["formula"], **n["options"]) for n in document["nodes"])
    )
    fixed = {(node, term): value for node, term, value in document["fixed"]}
    schema = Schema(dict(document["levels"]), dict(document["statistics"]))
    names = {
        *model._columns,
        *(c for n in model.nodes for c in (n._column, *n._formula.indicators)),
    }
    blank = pd.DataFrame(np.nan, index=[0], columns=sorted(names))
    parameters = lay_out(
        model, Designer(blank, read_values(model, blank, schema, None), schema), fixed, None
    )
    theta, k = (
        np.array(document["theta"], dtype=float).reshape(parameters.start.shape),
        parameters.free.sum(),
    )
    stored = {name: np.array(value, dtype=float) for name, value in document["spread"].items()}
    unbounded, flat = (stored[n].reshape(k, len(stored[n].T)) for n in ("unbounded", "flat"))
    spread = Spread(
        stored["root"].reshape(k, k), unbounded, flat, float(stored["fmi"]), stored["weakest"]
    )
    listed = [value for *_, value in document["params"]]
    if not (
        np.allclose(parameters.to_user(theta), listed, rtol=1e-6, atol=1e-300)
        and np.isfinite(spread.root).all()
    ):
        raise ValueError("its estimates contradict each other")
    notes = [(Doubt if note["doubt"] else str)(note["text"]) for note in document["notes"]]
    fields: dict[str, Any] = {name: kind(document[name]) for name, kind in _FIELDS.items()}
    return Record(model, schema, fixed, parameters, theta, spread, notes=notes, **fields)
