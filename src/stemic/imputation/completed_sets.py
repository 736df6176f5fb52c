"""Completed data sets, each built from its own parameters and seed when it is asked for."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from stemic.core.errors import (
    Doubt,
    StemicError,
    check_choice,
    check_count,
    counted,
    listing,
    warn_of_doubts,
)
from stemic.core.seeds import kernel_seed, stream
from stemic.core.text import Block, Heading, Notes, Printable
from stemic.core.workers import one_blas_thread
from stemic.estimation.fitted import Fit
from stemic.estimation.posterior import Posterior, sample_posterior
from stemic.imputation.completion import Completer
from stemic.imputation.new_rows import bind_new
from stemic.imputation.parameter_draws import bootstrap_draws, normal_draws
from stemic.model.bound import Binding
from stemic.model.frames import Values

if TYPE_CHECKING:
    from stemic.inference.analysis import Analysis
    from stemic.inference.intervals import Inference

Drawer = Callable[[np.ndarray, np.ndarray, int], Values]
_PARAMETERS, _CELLS = 1, 2  # keys of random streams
_SOURCES = {
    "normal": "the normal approximation",
    "bootstrap": "a bootstrap refit",
    "posterior": "the posterior",
}


class Imputations(Printable, Sequence[pd.DataFrame]):
    """A sequence of completed DataFrames, from `Fit.impute`.

    Attributes
    ----------
    proper : bool
        Whether each set has its own draw of the parameters.
    notes : list of str
    """

    def __init__(
        self, binding: Binding, thetas: np.ndarray, source: str | None, root: int, notes: list[str]
    ) -> None:
        self._binding, self._thetas, self._source = binding, thetas, source
        self._seeds = [kernel_seed(stream(root, _CELLS, j)) for j in range(len(thetas))]
        self._draw: Drawer = binding.draw
        self._completer = Completer(binding)
        self.proper, self.notes = source is not None, [*notes, *self._completer.notes]

    def __len__(self) -> int:
        return len(self._seeds)

    @overload
    def __getitem__(self, index: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, index: slice) -> "Imputations": ...
    def __getitem__(self, index: int | slice) -> "pd.DataFrame | Imputations":
        if isinstance(index, slice):
            part = copy.copy(self)
            part._seeds, part._thetas = self._seeds[index], self._thetas[index]
            return part
        return self._completer.frame(self._binding.subjects, self._values(index))

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (self[j] for j in range(len(self)))

    def _values(self, j: int) -> Values:
        seed = self._seeds[j]
        return self._draw(self._thetas[j], self._binding.subjects, seed)

    def long(self, include: bool = True) -> pd.DataFrame:
        """Stack the sets in the long form that ``mice::as.mids`` reads.

        Parameters
        ----------
        include : bool
            Put the incomplete data first, as imputation 0. mice needs them.

        Returns
        -------
        DataFrame
            With the imputation's number in ``.imp`` and the row's, from 1, in ``.id``.
        """
        rows = self._binding.subjects
        if {".imp", ".id"} & set(self._binding.frame.columns):
            raise StemicError("The data already have a column '.imp' or '.id'. Rename it.")
        parts = ([self._completer.frame(rows, {})] if include else []) + list(self)
        stacked = pd.concat(parts, ignore_index=True)
        stacked.insert(0, ".id", np.tile(np.arange(1, len(rows) + 1), len(parts)))
        stacked.insert(0, ".imp", np.repeat(np.arange(not include, len(self) + 1), len(rows)))
        return stacked

    def pool(self, analysis: "Analysis", *, alpha: float = 0.05) -> "Inference":
        """Analyse each set and pool the results, by the rule that suits these imputations.

        Parameters
        ----------
        analysis : Regression or callable
            A callable takes a DataFrame and returns a statsmodels result, or a pair of estimates
            and their covariance.
        alpha : float

        Returns
        -------
        Inference
        """
        from stemic.inference.schemes import pool_imputations

        result = pool_imputations(self, analysis, alpha)
        warn_of_doubts(result.notes)
        return result

    def plot(self) -> Any:
        """Compare the observed and the imputed values of each column.

        Returns
        -------
        array of matplotlib Axes
        """
        from stemic.display.fit_plots import imputed

        return imputed(self)

    def _blocks(self) -> list[Block]:
        binding = self._binding
        filled = listing(
            (f"{name} ({binding.weights @ binding.missing[name]:,.0f})" for name in binding.cells),
            20,
        )
        source = (
            f"Each draws its parameters from {_SOURCES[self._source]}. " if self._source else ""
        )
        kind = "proper imputation" if self.proper else "improper imputation"
        return [
            Heading(f"{counted(len(self), kind)} of {counted(binding.weights.sum(), 'row')}"),
            f"{source}Cells filled: {filled or 'none'}.",
            Notes(self.notes),
        ]


def impute(fit: Fit, m: int, data: pd.DataFrame | None, proper: Any, root: int) -> Imputations:
    check_count("m", m)
    binding = fit._binding if data is None else bind_new(fit._record, data)
    notes = [*binding.left_incomplete(), *doubts_for_imputing(fit)]
    if not isinstance(proper, Posterior):
        check_choice("proper", proper, (True, False, *_SOURCES))
    source = (
        "normal"
        if proper is True
        else "posterior"
        if isinstance(proper, Posterior)
        else proper or None
    )
    streams = [stream(root, _PARAMETERS, j) for j in range(m)]
    with one_blas_thread():
        if source == "normal":
            thetas = normal_draws(fit, streams, notes)
        elif source == "bootstrap":
            thetas = bootstrap_draws(fit, streams)
        elif source == "posterior":
            posterior = (
                sample_posterior(fit, {}, max(2 * m, 200), root) if proper == source else proper
            )
            thetas = posterior._pick(fit, m, streams[0])
            notes += posterior.notes
        else:
            thetas = np.tile(fit._record.theta, (m, 1))
            notes.append(
                "Rubin's rules understate the variance of improper imputations. Pool them with "
                "their own pool(), or with st.pool(..., proper=False)."
            )
    return Imputations(binding, thetas, source, root, notes)


def doubts_for_imputing(fit: Fit) -> list[str]:
    notes: list[str] = []
    if fit._record.spread.flat.size:
        notes.append(
            Doubt(
                "The imputation model is not identified, so results rest on an arbitrary value of "
                "some parameters and leave out the doubt about them. See the fit's notes."
            )
        )
    if not fit.converged:
        notes.append(Doubt("The imputation model did not converge. See the fit's notes."))
    return notes
