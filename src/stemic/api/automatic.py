"""From a table to imputations in one call."""

import dataclasses
from collections.abc import Mapping, Sequence

import pandas as pd

from stemic.api.designs import Design, weighting_of
from stemic.api.imputations import Imputations
from stemic.api.rankings import Ranking
from stemic.api.results import Regression
from stemic.choice.stacking import stacked_sets
from stemic.choice.study import read_study
from stemic.choice.suggest import choose
from stemic.core.errors import check_choice, check_count
from stemic.core.handle import record_of, unwrapped, wrap
from stemic.core.notes import Note, doubts, warn_of_doubts
from stemic.core.seeds import Seed, root_seed
from stemic.estimation.fitted import CRITERIA


def impute(
    data: pd.DataFrame,
    outcome: str | None = None,
    m: int = 20,
    *,
    analysis: Regression | str | None = None,
    columns: Sequence[str] | None = None,
    measures: Mapping[str, str] | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    design: Design | None = None,
    criterion: str = "bic",
    seed: Seed = None,
) -> Imputations:
    """Read a table, choose a joint model for it, and draw proper imputations.

    It does what `suggest`, `rank` and `Fit.impute` do in turn, and fits each candidate only once.
    A rival that predicts some rows better than the winner draws a share of the sets. For the
    winner's alone, call ``imputations.ranking.best.impute(m)``.

    Parameters
    ----------
    data : DataFrame
    outcome : str, optional
        Its link with every other column is kept, if there are rows enough.
    m : int
        The number of completed data sets.
    analysis : Regression or str, optional
        In place of `outcome`. The model holds all its terms.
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
    criterion : {"bic", "aic", "aicc"}
        By which the candidates are ranked.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Imputations
        A sequence of DataFrames. Its ``measures`` says how each column was read, ``ranking`` holds
        the evidence, ``ranking.best.model`` prints as code that can be edited, and ``drawn_from``
        names each set's candidate.
    """
    check_count("m", m)
    root = root_seed(seed)
    ranking, decisions, notes = rank_table(
        data,
        outcome,
        analysis=analysis,
        columns=columns,
        measures=measures,
        cluster=cluster,
        weights=weights,
        design=design,
        criterion=criterion,
        seed=root,
    )
    sets = stacked_sets(record_of(ranking), m, root)
    notes = list(dict.fromkeys([*notes, *doubts(ranking.notes), *sets.notes]))
    imputations = wrap(Imputations, dataclasses.replace(sets, notes=notes))
    imputations.ranking = ranking
    imputations.measures = decisions
    warn_of_doubts(notes)
    return imputations


def rank_table(
    data: pd.DataFrame,
    outcome: str | None,
    *,
    analysis: Regression | str | None = None,
    columns: Sequence[str] | None,
    measures: Mapping[str, str] | None,
    cluster: str | None,
    weights: str | None,
    design: Design | None,
    criterion: str,
    seed: Seed,
) -> tuple[Ranking, pd.DataFrame, list[Note]]:
    """Return the ranking of the suggested candidates, the table of measures, and their notes."""
    check_choice("criterion", criterion, CRITERIA)
    notes: list[Note] = []
    study = read_study(
        data,
        outcome,
        analysis=unwrapped(analysis),
        columns=columns,
        measures=measures,
        cluster=cluster,
        weighting=weighting_of(weights, design),
        criterion=criterion,
        notes=notes,
    )
    ranked = choose(study, root_seed(seed), notes)
    ranked = dataclasses.replace(ranked, notes=[*ranked.notes, *notes])
    return wrap(Ranking, ranked), study.table.decisions(), notes
