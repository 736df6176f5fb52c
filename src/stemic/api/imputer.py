"""A scikit-learn transformer."""

from typing import Any

import numpy as np
import pandas as pd

from stemic.api.models import Model
from stemic.choice.column_kinds import read_kinds
from stemic.core.errors import StemicError, quoted
from stemic.core.handle import record_of, wrap
from stemic.core.seeds import root_seed
from stemic.formula.parsing import quote
from stemic.imputation.completion import Completer
from stemic.imputation.new_rows import bind_new, expectations
from stemic.model.frames import Values, labels_of
from stemic.model.graph import ModelSpec, make_model
from stemic.model.specification import make_node

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError:
    raise ImportError(
        "Imputer needs scikit-learn. Install stemic with its extra 'sklearn'."
    ) from None


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill each missing feature with its conditional mean, or its most probable level.

    This suits prediction. For inference, single imputation understates the doubt: use `infer`.

    Parameters
    ----------
    model : Model, optional
        By default a chain of the plainest family for each feature. An array's features are named
        ``x0``, ``x1`` and so on.
    outcome : str, optional
        The name that `model` has for ``y``. The outcome informs the fit, but `transform`
        integrates it out, on the training rows too.
    seed : int, optional

    Attributes
    ----------
    fit_ : Fit
    """

    def __init__(
        self, model: Model | None = None, *, outcome: str | None = None, seed: int | None = 0
    ) -> None:
        self.model, self.outcome, self.seed = model, outcome, seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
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
        frame = _as_frame(X)
        self.n_features_in_ = frame.shape[1]
        if isinstance(X, pd.DataFrame):
            self.feature_names_in_ = np.array(list(labels_of(frame)), dtype=object)
        model = wrap(Model, _chain(frame)) if self.model is None else self.model
        if self.outcome is not None:
            if y is None or self.outcome in frame or self.outcome not in record_of(model).modelled:
                raise StemicError(
                    f"outcome={self.outcome!r} needs a node in the model, and its values in y and "
                    "not in X."
                )
            frame = frame.assign(
                **{self.outcome: y.array if isinstance(y, pd.Series) else np.ravel(y)}
            )
        self.fit_ = model.fit(frame, seed=self.seed)
        return self

    def transform(self, X: Any) -> Any:
        """Fill the missing values of every column that has a node.

        Parameters
        ----------
        X : DataFrame or array

        Returns
        -------
        DataFrame or array
            As `X` is.
        """
        check_is_fitted(self)
        frame, record = _as_frame(X), record_of(self.fit_)
        names = list(
            getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        )
        if not isinstance(X, pd.DataFrame) and frame.shape[1] == len(names):
            frame.columns = names
        if odd := set(names) ^ labels_of(frame).keys():
            raise StemicError(
                "X must have the columns that were fitted, but they differ in "
                f"{quoted(sorted(odd))}."
            )
        frame = frame[[labels_of(frame)[name] for name in names]]
        unmeasured = [] if self.outcome is None else [self.outcome]
        binding, filled, counts = bind_new(record, frame, unmeasured), Values(), Values()
        for name in (name for name in binding.cells if name not in unmeasured):
            gaps, response, values = (
                binding.missing[name],
                binding.cells[name],
                binding.values[name].copy(),
            )
            means = expectations(record, frame[gaps], name, unmeasured, root_seed(self.seed))
            values[gaps] = response.to_values(means.argmax(axis=0)) if response.labels else means[0]
            (filled if response.labels else counts)[name] = values
        result = Completer(binding).frame(np.arange(len(frame)), filled)[frame.columns]
        for name, values in counts.items():
            result[labels_of(frame)[name]] = values
        return result if isinstance(X, pd.DataFrame) else result.to_numpy()


def _as_frame(X: Any) -> pd.DataFrame:
    return X if isinstance(X, pd.DataFrame) else pd.DataFrame(np.asarray(X)).add_prefix("x")


def _chain(frame: pd.DataFrame) -> ModelSpec:
    """Model every usable column, since any may be missing in new rows."""
    kinds = sorted(read_kinds(frame, (), (), []).values(), key=lambda kind: kind.missing.sum())
    return make_model(
        *(
            make_node(
                "Normal"
                if kind.families[0] != "Bernoulli" and kind.width == 1
                else kind.families[0],
                f"{quote(kind.name)} ~ {' + '.join(earlier.term() for earlier in kinds[:i]) or 1}",
            )
            for i, kind in enumerate(kinds)
        )
    )
