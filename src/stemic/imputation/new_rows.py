"""Apply a fit to rows that it has not seen."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, nearest, quoted
from stemic.core.notes import Doubt, warn_of_doubts
from stemic.core.seeds import kernel_seed, stream
from stemic.estimation.fitted import Fitted
from stemic.model.bound import Binding, bind
from stemic.model.dataset import read_dataset
from stemic.model.frames import check_frame, labels_of
from stemic.model.layout import check_rows


def bind_new(
    record: Fitted,
    data: pd.DataFrame,
    unmeasured: Collection[str] = (),
    target: tuple[str, float | None] | None = None,
) -> Binding:
    """Bind new rows, setting aside whatever they hold of the `unmeasured` columns."""
    frame, labels = check_frame(data).copy(), labels_of(data)
    events = [node.event for node in record.model.nodes if node.name in unmeasured and node.event]
    for name in (*unmeasured, *events):
        frame[labels.get(name, name)] = np.nan
    if absent := [name for name in record.model.modelled if name not in labels_of(frame)]:
        raise StemicError(
            f"The new rows have no column {quoted(absent)}. Check the names, and add what was not "
            "measured as a column of NaN."
        )
    rows = read_dataset(record.model, frame, record.layout.schema).not_measuring(unmeasured)
    check_rows(record.layout, rows)
    return bind(record.layout, rows, target)


def predict(record: Fitted, data: pd.DataFrame, column: str, root: int) -> pd.Series | pd.DataFrame:
    model = record.model
    if column not in model.modelled:
        raise StemicError(
            f"The model has no node for {column!r}, so it cannot predict it. "
            f"{nearest(column, model.modelled)}"
        )
    response = record.parameters.locate(column)[0].response
    if response.family.name == "StudentT":
        estimates = dict(
            zip(record.parameters.index, record.parameters.to_user(record.theta), strict=True)
        )
        if estimates[column, "df"] < 2:
            warn_of_doubts(
                [Doubt(f"The tails of {column!r} are so heavy that its mean is poorly defined.")]
            )
    means = expectations(record, data, column, [column], root)
    if len(means) > 2 or response.family.support in ("nominal", "ordered"):
        return pd.DataFrame(means.T, data.index, response.labels)
    return pd.Series(means[-1], data.index, name=column)


def expectations(
    record: Fitted, data: pd.DataFrame, column: str, unmeasured: Collection[str], root: int
) -> np.ndarray:
    """Return a missing column's mean in each row, or each of its levels' probability."""
    results = []
    for level in record.parameters.locate(column)[0].response.level_values or (None,):
        problem = bind_new(record, data, unmeasured, (column, level)).problem
        at = problem.integrate(
            record.theta, problem.new_levels(lattice=5), kernel_seed(stream(root))
        )
        if not (known := np.isfinite(at.rows + at.means)).all():
            raise StemicError(
                f"Row {data.index[np.argmin(known)]!r} is far out of range under the model, and "
                "cannot be predicted. Check its values."
            )
        results.append(at.means)
    return np.array(results)
