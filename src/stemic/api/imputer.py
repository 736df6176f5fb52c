"""A scikit-learn transformer."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from stemic.api.models import Fit, Model
from stemic.api.pickling import StoredEstimator
from stemic.choice.default_model import DefaultModel, fit_default
from stemic.choice.filling import fill_from_default, fill_from_fit
from stemic.choice.totals import Total
from stemic.core.errors import StemicError, quoted
from stemic.core.handle import record_of, wrap
from stemic.core.notes import Note, doubt, warn_of_doubts
from stemic.core.seeds import root_seed
from stemic.model.frames import check_frame, is_missing, labels_of

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted
except ImportError:
    raise ImportError(
        "Imputer needs scikit-learn. Install stemic with its extra 'sklearn'."
    ) from None


class Imputer(StoredEstimator, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill each missing feature with its conditional mean, or its most probable level.

    This suits prediction. For inference, single imputation understates the doubt: use `infer`.

    Parameters
    ----------
    model : Model, optional
        By default one is chosen as `impute` chooses it, with a node for each of up to 300
        features. Copies, totals and one-hot codes keep their relation. A
        feature that cannot be modelled is filled with one value, with a warning; an empty one
        with 0. An array's features are named ``x0``, ``x1`` and so on.
    outcome : str, optional
        The name that `model` has for ``y``. The outcome informs the fit, but `transform`
        integrates it out, on the training rows too.
    seed : int, optional

    Attributes
    ----------
    fit_ : Fit or None
        None if no feature could be modelled.
    notes_ : list of str
        How the default model was made.
    """

    fit_: Fit | None
    _default: dict[str, Any] | None

    def __init__(
        self, model: Model | None = None, *, outcome: str | None = None, seed: int | None = 0
    ) -> None:
        self.model = model
        self.outcome = outcome
        self.seed = seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags

    def fit(self, X: Any, y: Any = None) -> "Imputer":
        """Fit the imputation model.

        Parameters
        ----------
        X : DataFrame or array
        y : array, optional

        Returns
        -------
        Imputer
        """
        if not isinstance(self.model, Model | None):
            raise StemicError(
                f"model must be made by st.Model(*nodes), not a {type(self.model).__name__}."
            )
        frame = _as_frame(X)
        names = list(labels_of(frame))
        data = self._with_outcome(frame.set_axis(names, axis=1), y)
        if self.model is None:
            default, self.notes_ = fit_default(data, root_seed(self.seed))
            self._keep(default)
        else:
            self.fit_ = self.model.fit(data, seed=self.seed)
            self.notes_ = []
            self._default = None
        self.n_features_in_ = len(names)
        if _is_frame(X):
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        warn_of_doubts(self.notes_)
        return self

    def transform(self, X: Any) -> Any:
        """Fill the missing values.

        Parameters
        ----------
        X : DataFrame or array

        Returns
        -------
        DataFrame or array
            As `X` is.

        Warns
        -----
        StemicWarning
            If a feature is filled without a model, or `model` has no node to fill it from.
        """
        check_is_fitted(self)
        frame = _as_frame(X)
        labels = self._labels(frame, by_name=_is_frame(X))
        frame = frame[list(labels.values())]
        data = frame.set_axis(list(labels), axis=1)
        root = root_seed(self.seed)
        notes: list[Note] = []
        if default := self._default_model():
            filled = fill_from_default(default, data, root, notes)
        else:
            assert self.fit_ is not None
            unmeasured = [] if self.outcome is None else [self.outcome]
            filled = fill_from_fit(record_of(self.fit_), data, unmeasured, root)
        if left := [name for name in filled if is_missing(filled[name]).any()]:
            finding = f"No node imputes {quoted(left, 20)}, which will stay incomplete."
            notes.append(doubt("left incomplete", finding, "Add a node for each to the model."))
        warn_of_doubts(notes)
        return (
            filled.set_axis(frame.columns, axis=1) if _is_frame(X) else filled.to_numpy(copy=True)
        )

    def _with_outcome(self, frame: pd.DataFrame, y: Any) -> pd.DataFrame:
        if self.outcome is None:
            return frame
        has_node = self.model is not None and self.outcome in record_of(self.model).modelled
        if y is None or self.outcome in frame or not has_node:
            raise StemicError(
                f"outcome={self.outcome!r} needs a node in the model, and its values in y and "
                "not in X."
            )
        values = y.array if isinstance(y, pd.Series) else np.ravel(y)
        if len(values) != len(frame):
            raise StemicError(
                f"y has {len(values):,} values and X has {len(frame):,} rows. Give one for each."
            )
        return frame.assign(**{self.outcome: values})

    def _labels(self, frame: pd.DataFrame, by_name: bool) -> dict[str, Any]:
        """Find each fitted feature in a frame: by name if both have names, or else by position."""
        names = getattr(self, "feature_names_in_", None)
        if by_name and names is not None:
            labels = labels_of(frame)
            if odd := set(names) ^ labels.keys():
                raise StemicError(
                    "X must have the columns that were fitted, but they differ in "
                    f"{quoted(sorted(odd))}."
                )
            return {name: labels[name] for name in names}
        if frame.shape[1] != self.n_features_in_:
            raise StemicError(
                f"X has {frame.shape[1]} features, but Imputer is expecting {self.n_features_in_} "
                "features as input. Give it the columns that were fitted."
            )
        if names is None:
            names = [f"x{j}" for j in range(self.n_features_in_)]
            if set(names) == labels_of(frame).keys():
                return {name: name for name in names}
        return dict(zip(names, frame.columns, strict=True))

    def _keep(self, default: DefaultModel) -> None:
        """Hold the default model as plain values, so that a pickle names no internal class."""
        self.fit_ = None if default.fit is None else wrap(Fit, default.fit)
        self._default = {
            "numeric": default.numeric,
            "levels": default.levels,
            "relations": [dataclasses.asdict(total) for total in default.totals],
            "plain_fills": default.plain_fills,
        }

    def _default_model(self) -> DefaultModel | None:
        kept = getattr(self, "_default", None)  # a pickle of version 0.1 has only its fit
        if kept is None:
            return None
        return DefaultModel(
            fit=None if self.fit_ is None else record_of(self.fit_),
            numeric=kept["numeric"],
            levels=kept["levels"],
            totals=[Total(**total) for total in kept["relations"]],
            plain_fills=kept["plain_fills"],
        )


def _is_frame(X: Any) -> bool:
    return hasattr(X, "columns")


def _as_frame(X: Any) -> pd.DataFrame:
    if _is_frame(X):
        frame = check_frame(X)
        if frame.columns.empty:
            raise StemicError("X has no columns. Check the selection that made it.")
        return frame
    if isinstance(X, np.ma.MaskedArray):
        X = pd.DataFrame(X).to_numpy()  # a masked cell is missing
    if isinstance(X, list | tuple):
        X = np.array(X, dtype=object)  # or NaN beside text would become the text 'nan'
    try:
        array = check_array(X, dtype=None, ensure_all_finite=False, estimator="Imputer")
    except (TypeError, ValueError) as error:
        raise StemicError(str(error)) from None
    return pd.DataFrame(array).infer_objects().add_prefix("x")
