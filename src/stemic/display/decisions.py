"""How the automatic path's decisions print."""

import pandas as pd

from stemic.choice.ranking import Ranked
from stemic.core.text import Block, Code, Heading, Table
from stemic.display.summaries import criterion_name


def measures_summary(
    measures: pd.DataFrame, argument: str = "measures={column: line}"
) -> list[Block]:
    return [
        Heading(f"Measures. To overrule a line, pass {argument}."),
        Table(measures.rename_axis(None)),
    ]


def winner_summary(ranking: Ranked) -> list[Block]:
    criterion = criterion_name(ranking)
    leads = ranking.table["delta"].dropna()[1:]
    rivals = ", ".join(f"{lead:.1f} over {name!r}" for name, lead in leads.items())
    lead = f" Its lead in {criterion} is {rivals}." if rivals else ""
    return [f"The winner is {ranking.winner!r}.{lead}", Code(repr(ranking.best.model))]
