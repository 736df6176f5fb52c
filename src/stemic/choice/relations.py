"""Find columns that are exact functions of others, up to rounding: sums, products and powers."""

import enum
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stemic.choice.column_kinds import Column
from stemic.choice.sweeping import Sweep
from stemic.model.digits import decimal_places

_MOST_ROWS = 1_000  # a relation that holds in these is then checked in all
_MOST_PARTS = 30
_SPARE_ROWS = 4  # beyond two for each part, so that a perfect fit is no accident
_FEW_VALUES = 5
_FLOAT_ERROR = 1e-12  # the relative residual that arithmetic leaves in an exact relation
_SPARE_ROWS_FOR_FEW = 20  # since such columns often agree by chance
_TYPING_ERRORS = 0.02  # the share of rows that may disagree
_ROUGH = 0.3  # a residual, in standard deviations, that typing errors cannot explain
_COARSEST = 0.1  # the same for rounding: with more, a mere regression could pass for a relation
_COARSEST_PARTS = 0.03  # and where the parts' own rounding has to explain the residual
_PRECISION = 1e-6  # of a single-precision float, with room to spare
_ROUNDING_SLACK = 2.5  # times its expected size, which allows for truncating
_TIDYING_SLACK = 1.5  # by which shorter coefficients may raise the residual
_TRUNCATION = 1.5  # times that residual: the bias from cutting digits off, and not rounding them
_MOST_FIGURES = 15
_CLEAR_OF_ZERO = 0.1  # of its median: a difference that comes lower could be imputed below 0


class _Search(enum.Enum):
    SUM = enum.auto()
    PRODUCT = enum.auto()
    FUNCTION = enum.auto()  # the square or the log of one column
    PARABOLA = enum.auto()


@dataclass(frozen=True, kw_only=True, eq=False)
class _Part:
    """A function of one column."""

    column: Column
    spelling: str  # with {} for the column
    values: np.ndarray
    error: np.ndarray  # the standard deviation that rounding the column gives it

    @property
    def is_plain(self) -> bool:
        return self.spelling == "{}"

    @property
    def code(self) -> str:
        return self.spelling.format(self.column.code)


@dataclass(frozen=True, kw_only=True, eq=False)
class Relation:
    """A column is `constant` plus its parts times their weights, or times them to those powers."""

    column: str
    parts: tuple[str, ...]
    weights: tuple[float, ...]
    constant: float
    is_linear: bool
    formula: str


def find_relations(
    columns: Mapping[str, Column], kept: Collection[str], linear_only: bool = False
) -> list[Relation]:
    """Find each column that can be computed from the rest. The `kept` ones never are."""
    numeric = [
        column
        for column in columns.values()
        if column.levels is None and not column.unasked.any() and len(column.distinct) > 1
    ]
    found: list[Relation] = []
    searches = [(_Search.SUM, [_plain(column) for column in numeric])]
    if not linear_only:
        searches.append((_Search.PRODUCT, [part for c in numeric for part in _logs(c)]))
        functions = [part for column in numeric for part in _functions(column)]
        searches.append((_Search.FUNCTION, functions))
        searches.append((_Search.PARABOLA, [p for p in functions if p.spelling != "log({})"]))
    for search, parts in searches:
        if len(parts) < 2:
            continue
        gram = _gram(parts)
        for at, target in enumerate(parts):
            derived = {relation.column for relation in found}
            if not target.is_plain or target.column.name in derived:
                continue
            apart = {target.column.name, *derived}
            offered = [j for j, part in enumerate(parts) if part.column.name not in apart]
            most = _MOST_PARTS if search in (_Search.SUM, _Search.PRODUCT) else 1
            order = [parts[offered[j]] for j in _forward(gram[np.ix_(*[[*offered, at]] * 2)], most)]
            trials = [order]
            if most == 1 and order:  # it has found the column, and perhaps not yet the function
                own = [part for part in parts if part.column is order[0].column]
                trials = [own] if search is _Search.PARABOLA else [[part] for part in own[1:]]
            subsets = (_exact_subset(target, trial) for trial in trials)
            if (members := next(filter(None, subsets), None)) is None:
                continue
            used = {*kept, *(name for relation in found for name in relation.parts)}
            ways = list(_ways([target, *members], used, search is _Search.PRODUCT))
            found += [min(ways, key=lambda way: _drawbacks(way, columns))] if ways else []
    return found


def _rounding(column: Column) -> np.ndarray:
    """The standard deviation of each value's rounding error."""
    places = decimal_places(column.distinct) if column.is_continuous else None
    unit = 0.0 if places is None else 10.0**-places
    return unit / math.sqrt(12) + _PRECISION * np.abs(column.values - column.distinct.mean())


def _plain(column: Column) -> _Part:
    return _Part(column=column, spelling="{}", values=column.values, error=_rounding(column))


def _functions(column: Column) -> Iterator[_Part]:
    if len(column.distinct) <= _FEW_VALUES:
        return
    x = column.values
    error = _rounding(column)
    yield _plain(column)
    yield _Part(column=column, spelling="{} ** 2", values=x**2, error=2 * np.abs(x) * error)
    if column.distinct[0] > 0:
        yield _Part(column=column, spelling="log({})", values=np.log(x), error=error / x)


def _logs(column: Column) -> Iterator[_Part]:
    size = np.where(column.values == 0, np.nan, np.abs(column.values))
    if np.isfinite(size).any():
        error = _rounding(column) / size + _PRECISION
        yield _Part(column=column, spelling="{}", values=np.log(size), error=error)


def _gram(parts: Sequence[_Part]) -> np.ndarray:
    """Cross-products with each gap at the mean, which serve only to put the parts in order."""
    table = np.column_stack([part.values for part in parts])
    table = np.nan_to_num(table - np.nanmean(table, axis=0))
    table = table[:: len(table) // _MOST_ROWS + 1]
    return table.T @ table


def _forward(gram: np.ndarray, most: int) -> list[int]:
    sweep = Sweep(gram)
    order: list[int] = []
    while len(order) < min(most, len(gram) - 1) and (gains := sweep.gains()).max() > 0:
        order.append(int(gains.argmax()))
        sweep.toggle(order[-1])
    return order


class _Regression:
    """Of one part on others, in the rows that record them all, less a few that may be mistyped."""

    def __init__(self, target: _Part, parts: Sequence[_Part], most_rows: int | None = None) -> None:
        table = np.column_stack([part.values for part in (target, *parts)])
        rows = np.flatnonzero(~np.isnan(table).any(axis=1))[:most_rows]
        self._fit(table[rows])
        if self.spread < _ROUGH * self.y.std() and (spared := int(_TYPING_ERRORS * len(rows))):
            rows = rows[np.argsort(np.abs(self.residuals))[:-spared]]
            self._fit(table[rows])
        self._errors = np.column_stack([part.error[rows] for part in (target, *parts)])

    def _fit(self, table: np.ndarray) -> None:
        self.y = table[:, 0]
        self.x = table[:, 1:]
        self.slopes = _slopes(self.y, self.x)
        self.residuals = self.y - self.x @ self.slopes
        self.residuals -= self.residuals.mean()
        self.spread = math.sqrt(self.residuals @ self.residuals / (len(table) - table.shape[1]))

    @property
    def is_exact(self) -> bool:
        expected = math.sqrt((self._errors**2 @ np.r_[1, self.slopes**2]).mean())
        own = math.sqrt((self._errors[:, 0] ** 2).mean())
        coarsest = _COARSEST if self.spread < _ROUNDING_SLACK * own else _COARSEST_PARTS
        return self.spread < min(_ROUNDING_SLACK * expected, coarsest * self.y.std())


def _slopes(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    centred = x - x.mean(axis=0)
    scales = np.where(np.ptp(x, axis=0) > 0, centred.std(axis=0), np.inf)
    return np.linalg.lstsq(centred / scales, y - y.mean(), rcond=_PRECISION**2)[0] / scales


def _exact_subset(target: _Part, ordered: list[_Part]) -> list[_Part] | None:
    """The fewest parts that give the target, if any do."""
    parts: list[_Part] = []
    complete = ~np.isnan(target.values)
    spare = _SPARE_ROWS if len(target.column.distinct) > _FEW_VALUES else _SPARE_ROWS_FOR_FEW
    for part in ordered:
        rows = complete & ~np.isnan(part.values)
        if rows.sum() >= 2 * (len(parts) + 1) + spare:
            parts.append(part)
            complete = rows
    if not parts or not _Regression(target, parts, _MOST_ROWS // 4).is_exact:
        return None
    # Plain parts, and early ones, go last.
    for part in sorted(parts, key=lambda part: not part.is_plain)[::-1]:
        fewer = [other for other in parts if other is not part]
        if fewer and _Regression(target, fewer, _MOST_ROWS).is_exact:
            parts = fewer
    return parts if _Regression(target, parts).is_exact else None


def _ways(members: list[_Part], kept: Collection[str], is_product: bool) -> Iterator[Relation]:
    """Write a relation with each of its columns on the left, where that can be done."""
    for target in members:
        parts = [part for part in members if part is not target]
        is_alone = all(part.column is not target.column for part in parts)
        if not target.is_plain or not is_alone or target.column.name in kept:
            continue
        fit = _Regression(target, parts)
        way = (_as_product if is_product else _as_sum)(target, parts, fit)
        if way is not None and fit.is_exact and all(way.weights):
            yield way


def _shortest(value: float, error: float) -> float:
    """The number of fewest figures within `error` of a value."""
    trials = (float(f"{value:.{figures}g}") for figures in range(1, _MOST_FIGURES))
    return next((trial for trial in (0.0, *trials) if abs(trial - value) <= error), value)


def _as_sum(target: _Part, parts: list[_Part], fit: _Regression) -> Relation | None:
    allowed = _TIDYING_SLACK * fit.spread + _FLOAT_ERROR * fit.y.std()
    rest = fit.y
    weights = []
    for j in range(len(parts)):  # each slope is fitted again once the earlier ones are tidied
        x = fit.x[:, j]
        error = allowed / math.sqrt(len(parts)) / max(x.std(), np.finfo(float).tiny)
        weights.append(_shortest(_slopes(rest, fit.x[:, j:])[0], error / 2))
        rest = rest - weights[-1] * x
    # Many parts with odd weights can imitate a total that has a few mistakes.
    sizes = {f"{abs(weight):.2g}" for weight in weights}
    is_simple = len(sizes) == 1 or all(2 * weight % 1 == 0 for weight in weights)
    if len(parts) > 2 and not is_simple and fit.spread > _PRECISION**0.5 * fit.y.std():
        return None
    constant = _shortest(rest.mean(), _TRUNCATION * allowed)
    addends = [(weight, part.code) for weight, part in zip(weights, parts, strict=True)]
    text = ""
    for weight, code in sorted([*addends, (constant, "")], key=lambda addend: addend[0] < 0):
        size = f"{abs(weight):.{_MOST_FIGURES}g}"
        product = code if size == "1" and code else " * ".join(filter(None, [size, code]))
        text += f" {'-' if weight < 0 else '+'} {product}" if weight else ""
    return Relation(
        column=target.column.name,
        parts=tuple(part.column.name for part in parts),
        weights=tuple(weights),
        constant=constant,
        is_linear=all(part.is_plain for part in parts),
        formula=text.removeprefix(" + ").strip(),
    )


def _as_product(target: _Part, parts: list[_Part], fit: _Regression) -> Relation | None:
    powers = np.round(2 * fit.slopes) / 2
    logs = fit.y - fit.x @ powers
    allowed = _TIDYING_SLACK * fit.spread + _FLOAT_ERROR
    if not powers.all() or logs.std() > allowed:
        return None
    constant = _shortest(math.exp(logs.mean()), math.exp(logs.mean()) * _TRUNCATION * allowed)
    values = [part.column.values for part in parts]
    with np.errstate(all="ignore"):
        computed = constant * np.prod([x**p for x, p in zip(values, powers, strict=True)], axis=0)
    recorded = ~np.isnan(target.column.values + sum(values))
    gaps = np.abs(computed - target.column.values)[recorded]
    # Logs are blind to signs and to zeros.
    if (~(gaps < _ROUGH * np.nanstd(target.column.values))).mean() > _TYPING_ERRORS:
        return None
    need_positive = (powers < 0) | (powers % 1 != 0)
    if need_positive[[part.column.distinct[0] <= 0 for part in parts]].any():
        return None
    factors = [
        (power, part.code if abs(power) == 1 else f"{part.code} ** {abs(power):g}")
        for power, part in zip(powers, parts, strict=True)
    ]
    above = [f"{constant:.{_MOST_FIGURES}g}"] * (constant != 1)
    above += [code for power, code in factors if power > 0]
    below = [code for power, code in factors if power < 0]
    return Relation(
        column=target.column.name,
        parts=tuple(part.column.name for part in parts),
        weights=tuple(powers.tolist()),
        constant=constant,
        is_linear=False,
        formula=" / ".join([" * ".join(above) or "1", *below]),
    )


def _drawbacks(way: Relation, columns: Mapping[str, Column]) -> tuple[bool, int, bool, int, int]:
    """Order the ways to write one relation, the most serious fault first."""
    column = columns[way.column]
    gaps = sum(columns[name].missing.astype(int) for name in set(way.parts))
    is_difference = way.is_linear and min(way.weights) < 0 and len(way.parts) > 1
    lowest = column.distinct[0]
    near_zero = 0 <= lowest <= _CLEAR_OF_ZERO * np.median(column.values[column.recorded])
    may_be_impossible = is_difference and (near_zero or not column.is_continuous)
    # A recorded value with two parts missing settles neither, and will not agree with them.
    unused = int((column.recorded & (gaps > 1)).sum())
    figures = sum(len(f"{abs(number):g}") for number in (*way.weights, way.constant))
    position = list(columns).index(way.column)
    was_computed = not column.missing[gaps > 0].all(), figures + is_difference
    return bool(may_be_impossible), unused, *was_computed, -position
