"""Choosing among models: suggestion, ranking and search."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from stemic.api.designs import Design, weighting_of
from stemic.api.imputations import Imputations
from stemic.api.models import Fit, Model
from stemic.api.results import Inference, Regression
from stemic.choice.ranking import Ranked, rank as rank_models
from stemic.choice.search import SearchPath, search as search_from
from stemic.choice.study import read_study
from stemic.choice.suggest import suggest as suggest_fits
from stemic.core.errors import StemicError, check_choice, nearest
from stemic.core.handle import Handle, record_of, unwrapped, wrap
from stemic.core.notes import Note, warn_of_doubts
from stemic.core.seeds import Seed, root_seed
from stemic.core.text import Block, Printable, as_text
from stemic.display.decisions import measures_summary
from stemic.display.summaries import ranking_summary, search_summary
from stemic.estimation.fitted import CRITERIA
from stemic.model.frames import check_frame
from stemic.model.graph import ModelSpec
from stemic.model.specification import literal

if TYPE_CHECKING:
    from stemic.api.curves import Sensitivity


class Ranking(Handle[Ranked], Printable):
    """Fitted candidates, best first. ``ranking[name]`` is a candidate's `Fit`.

    Attributes
    ----------
    table : DataFrame
        By candidate: ``mechanism``, ``llf``, ``llf_se``, ``n_params``, ``aic``, ``aicc``,
        ``bic``, the criterion's excess ``delta`` over the best with its sampling error
        ``delta_se``, the ``weight`` exp(−delta / 2) scaled to sum to 1, and the ``failure`` of
        a candidate that could not be fitted.
    best : Fit
    criterion : str
    seed : int
    notes : list of str
    """

    def _hold(self, record: Ranked) -> None:
        super()._hold(record)
        self._fits = {name: wrap(Fit, fit) for name, fit in record.fits.items()}
        self.best = self._fits[record.winner]
        self.table = record.table
        self.criterion = record.criterion
        self.seed = record.seed
        self.notes = record.notes

    def __getitem__(self, name: str) -> Fit:
        if name in self._record.failures:
            raise StemicError(
                f"Candidate {name!r} could not be fitted. {self._record.failures[name]}"
            )
        if name not in self._fits:
            raise StemicError(f"There is no candidate {name!r}. {nearest(name, self._fits)}")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def plot(self, ax: Any = None) -> Any:
        """Plot each candidate's distance from the best, with its sampling error.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        from stemic.display.fit_plots import ranking  # matplotlib is slow to import

        return ranking(self._record, ax)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        results: "Inference | Mapping[str, Inference] | None" = None,
        sensitivity: "Sensitivity | Sequence[Sensitivity]" = (),
        title: str = "Missing-data analysis",
    ) -> None:
        """Write one self-contained HTML page for a co-author.

        Parameters
        ----------
        path : str or path
        results : result of `infer` or `pool`, or a dict of them, optional
        sensitivity : result of `sensitivity`, or a list of them, optional
        title : str
        """
        from stemic.display.report import write_report  # matplotlib is slow to import

        write_report(self._record, path, results, sensitivity, title)

    def _blocks(self) -> list[Block]:
        return ranking_summary(self._record)


def check_fitted(fit: Any, function: str) -> None:
    """Refuse what is neither a fit nor a ranking, with the way from it to one."""
    if isinstance(fit, Fit | Ranking):
        return
    remedy = "Call model.fit(data) first."
    if isinstance(fit, Imputations):
        source = "the fit that made them" if fit.ranking is None else "imputations.ranking"
        remedy = f"Pass {source}. To analyse these sets, use imputations.pool(analysis)."
    elif isinstance(fit, pd.DataFrame):
        remedy = "Pass model.fit(data), or st.impute(data, analysis=...).ranking."
    raise StemicError(f"{function} needs a Fit or a Ranking, not {type(fit).__name__}. {remedy}")


def rank(
    candidates: Mapping[str, Model] | Sequence[Model],
    data: pd.DataFrame,
    *,
    criterion: str = "bic",
    weights: str | None = None,
    design: Design | None = None,
    seed: Seed = None,
    n_jobs: int | None = -1,
) -> Ranking:
    """Fit candidate models, and rank them by their observed-data likelihood.

    Parameters
    ----------
    candidates : dict of Model
        By name, or a list. All must have nodes for the same columns. One without a `Missing`
        node that another has is given a MAR one.
    data : DataFrame
    criterion : {"bic", "aic", "aicc"}
    weights : str, optional
        A column of frequency counts.
    design : Design, optional
        A survey's. The criterion is then always Lumley and Scott's design-based AIC.
    seed : int or numpy.random.Generator, optional
    n_jobs : int
        Threads; -1 for one a core. The result does not depend on it.

    Returns
    -------
    Ranking

    Raises
    ------
    StemicError
        If the candidates' likelihoods are not of the same data, or none can be fitted.
    """
    check_choice("criterion", criterion, CRITERIA)
    ranking = rank_models(
        _by_name(candidates),
        check_frame(data).copy(),
        criterion=criterion,
        weights=weighting_of(weights, design),
        root=root_seed(seed),
        n_jobs=n_jobs,
    )
    warn_of_doubts(ranking.notes)
    return wrap(Ranking, ranking)


def _by_name(candidates: Any) -> dict[str, ModelSpec]:
    if isinstance(candidates, list | tuple):
        candidates = {f"model {i}": model for i, model in enumerate(candidates, 1)}
    if not isinstance(candidates, Mapping) or not candidates:
        raise StemicError(
            "candidates must be a dict of models, such as {'MAR': mar, 'MNAR': mnar}."
        )
    for name, model in candidates.items():
        if not isinstance(model, Model):
            raise StemicError(
                f"Candidate {name!r} is a {type(model).__name__}. Make it with st.Model(*nodes)."
            )
    return {name: record_of(model) for name, model in candidates.items()}


class Candidates(dict[str, Model]):
    """A dict of models that prints as Python.

    Attributes
    ----------
    measures : DataFrame
        By column: the number ``missing``, the ``measure`` that it was given, and ``why``.
    notes : list of str
    """

    measures: pd.DataFrame
    notes: list[Note]

    def __repr__(self) -> str:
        comments = list[str](getattr(self, "notes", []))
        if hasattr(self, "measures"):
            comments.insert(0, as_text(measures_summary(self.measures)))
        # Each line is a comment, so that a line break in a name cannot become code.
        lines = [f"# {line}".rstrip() for text in comments for line in text.splitlines()]
        lines.append("candidates = {")
        for name, model in self.items():
            lines.append(f"    {literal(name)}: {model!r},".replace("\n", "\n    "))
        return "\n".join([*lines, "}"])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


def suggest(
    data: pd.DataFrame,
    outcome: str | None = None,
    *,
    analysis: Regression | str | None = None,
    columns: Sequence[str] | None = None,
    measures: Mapping[str, str] | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    design: Design | None = None,
) -> Candidates:
    """Read each column's measure, and propose a few candidates for `rank`.

    Families, curves, interactions and changing spread are chosen by BIC. An MNAR candidate is
    offered only where the data speak for it against a flexible MAR rival.

    Parameters
    ----------
    data : DataFrame
    outcome : str, optional
        Its link with every other column is kept, if there are rows enough.
    analysis : Regression or str, optional
        In place of `outcome`. Every candidate holds all its terms.
    columns : list of str, optional
        The columns to use. By default all but identifiers, dates, constants and free text.
    measures : dict, optional
        Lines that replace those of the table of measures, such as ``{"race": "category",
        "pain": "number, bounds=(0, 10)", "code": "unused"}``.
    cluster : str, optional
        The column of schools, clinics or subjects. Nodes get random intercepts where the data
        show them, and columns with one value a cluster are found. A mixed `analysis` implies it.
    weights : str, optional
        A column of frequency counts.
    design : Design, optional
        A survey's. Its weights and strata are also offered as predictors.

    Returns
    -------
    dict of Model
        It prints as Python that can be pasted and edited, and has ``measures`` and ``notes``.
    """
    notes: list[Note] = []
    study = read_study(
        data,
        outcome,
        analysis=unwrapped(analysis),
        columns=columns,
        measures=measures,
        cluster=cluster,
        weighting=weighting_of(weights, design),
        criterion="bic",
        notes=notes,
    )
    fits = suggest_fits(study, notes)
    candidates = Candidates({name: wrap(Model, fit.model) for name, fit in fits.items()})
    candidates.measures = study.table.decisions()
    candidates.notes = notes
    warn_of_doubts(notes)
    return candidates


class Search(Handle[SearchPath], Printable):
    """The end of a stepwise search, and the way there.

    Attributes
    ----------
    best : Fit
    model : Model
    path : DataFrame
        By step: the ``change``, ``llf``, ``n_params`` and the criterion.
    notes : list of str
    """

    def _hold(self, record: SearchPath) -> None:
        super()._hold(record)
        self.best = wrap(Fit, record.best)
        self.model = self.best.model
        self.path = record.path
        self.notes = record.notes

    def _blocks(self) -> list[Block]:
        return search_summary(self._record)


def search(
    model: Model,
    data: pd.DataFrame,
    *,
    analysis: Regression | str | None = None,
    criterion: str = "bic",
    weights: str | None = None,
    design: Design | None = None,
    max_steps: int = 100,
    seed: Seed = None,
) -> Search:
    """Improve a model step by step, by its observed-data criterion.

    A step drops a term, adds a column, a square or a product, takes a predictor's log, or changes
    a family. Changes are screened on completed data, and the promising ones fitted in full. A
    search never adds an MNAR term, since skewness imitates selection: declare those yourself.

    Parameters
    ----------
    model : Model
        The start, such as ``ranking.best.model``.
    data : DataFrame
    analysis : Regression or str, optional
        Its terms are put in its outcome's node, and stay there.
    criterion : {"bic", "aic", "aicc"}
    weights : str, optional
    design : Design, optional
    max_steps : int
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Search
    """
    if not isinstance(model, Model):
        raise StemicError(
            f"search starts from a Model, not {type(model).__name__}. Use fit.model, or one from "
            "st.suggest."
        )
    result = search_from(
        record_of(model),
        data,
        analysis=unwrapped(analysis),
        criterion=criterion,
        weights=weighting_of(weights, design),
        max_steps=max_steps,
        seed=seed,
    )
    warn_of_doubts(result.notes)
    return wrap(Search, result)
