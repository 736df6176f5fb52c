"""Nodes: one conditional distribution each."""

from collections.abc import Sequence
from typing import Any

from stemic.core.handle import Handle, record_of, wrap
from stemic.model.recording import Limit
from stemic.model.specification import Declaration, make_derived, make_node


class Node(Handle[Declaration]):
    """One conditional distribution, ``Family("response ~ terms")``.

    The options say how the column was recorded. They combine, and suit every family for which they
    have a meaning.

    Parameters
    ----------
    formula : str
        It may hold random effects, as in ``"y ~ x + (1 + x | school)"``, and the term
        ``random(x)``, which is the random intercept of the node for ``x``.
    scale : str, optional
        Terms for the log of the spread parameter, such as ``"~ x"``.
    bounds : (lower, upper), optional
        The family is truncated: no value lies outside. A limit is a number, None or a column.
    clipped : (lower, upper), optional
        Values beyond a limit were recorded as the limit, as in a tobit model.
    below, above : str, optional
        A column that flags the rows which hold a limit, and whose true value lies beyond it.
    zero : str, optional
        Terms for the log odds of an exact zero, such as ``"~ 1"``.
    where : str, optional
        The condition under which the column was asked, such as ``"smoker == 1"``.
    otherwise : number or level, optional
        Its value outside that condition. Without one it stays empty there.
    digits : int, optional
        Imputations are rounded to so many decimal places.
    per : str, optional
        The column of the clusters, if this column has one value in each.

    Attributes
    ----------
    name : str
        The column that it models, or ``missing(column)``.
    formula : str
    family : str
    """

    def __init__(
        self,
        formula: str,
        *,
        scale: str | None = None,
        bounds: tuple[Limit, Limit] | None = None,
        clipped: tuple[Limit, Limit] | None = None,
        below: str | None = None,
        above: str | None = None,
        zero: str | None = None,
        where: str | None = None,
        otherwise: Any = None,
        digits: int | None = None,
        per: str | None = None,
    ) -> None:
        node = make_node(
            type(self).__name__,
            formula,
            scale=scale,
            bounds=bounds,
            clipped=clipped,
            below=below,
            above=above,
            zero=zero,
            where=where,
            otherwise=otherwise,
            digits=digits,
            per=per,
        )
        self._hold(node)

    @property
    def name(self) -> str:
        return self._record.name

    @property
    def formula(self) -> str:
        return str(self._record.formula)

    @property
    def family(self) -> str:
        return self._record.kind

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self._record == record_of(other)

    def __hash__(self) -> int:
        return hash(self._record)

    def __repr__(self) -> str:
        return repr(self._record)


def node_handle(node: Declaration) -> Node:
    """Wrap a node in the class that declares it, if there is one."""
    classes = {kind.__name__: kind for kind in Node.__subclasses__()}
    return wrap(classes.get(node.kind, Node), node)


class Normal(Node):
    """Normal linear regression, with standard deviation ``sigma``.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``. A response ``log(x)`` means `LogNormal`.
    **options
        How the column was recorded: see `Node`.
    """


class LogNormal(Node):
    """Normal linear regression of the log of a positive column, with standard deviation ``sigma``.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``, with the column itself as the response.
    **options
        How the column was recorded: see `Node`.
    """


class NormalScores(Node):
    """Normal regression of a continuous column of any shape, after a smooth increasing map.

    The map is learnt from the column's quantiles, and its degrees of freedom count in ``n_params``.
    Other nodes read the mapped column as the term ``nscore(column)``.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    **options
        How the column was recorded: see `Node`.
    """


class StudentT(Node):
    """Linear regression with Student's t errors, of scale ``sigma`` and ``df`` degrees of freedom.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    **options
        How the column was recorded: see `Node`.
    """


class Gamma(Node):
    """Gamma regression of a positive column, with a log link for the mean and a ``shape``.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    **options
        How the column was recorded: see `Node`.
    """


class BoxCox(Node):
    """Normal regression of ``(y ** lambda - 1) / lambda`` for a positive column.

    The normal is truncated to the transformation's range, so the density integrates to 1.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    **options
        How the column was recorded: see `Node`.
    """


class Beta(Node):
    """Beta regression of a column in (0, 1), with a logit link for the mean and a ``precision``.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    **options
        How the column was recorded: see `Node`.
    """


class Bernoulli(Node):
    """Logistic regression for the second of a column's two levels.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    **options
        How the column was recorded: see `Node`.
    """


class Multinomial(Node):
    """Multinomial logistic regression of each level against the first.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    **options
        How the column was recorded: see `Node`.
    """


class Ordinal(Node):
    """Cumulative logit regression. A positive slope means higher levels.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``. Levels follow a categorical column's order, or else sorted order.
    **options
        How the column was recorded: see `Node`.
    """


class Poisson(Node):
    """Poisson regression with a log link.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    **options
        How the column was recorded: see `Node`.
    """


class NegativeBinomial(Node):
    """Count regression with a log link and variance ``mean + alpha * mean ** 2``.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    **options
        How the column was recorded: see `Node`.
    """


class Weibull(Node):
    """Weibull regression of a time, in accelerated-failure-time form with scale ``sigma``.

    Parameters
    ----------
    formula : str
        ``"time ~ terms"``.
    event : str, optional
        The column that is 1 for an event and 0 for a right-censored time.
    **options
        How the column was recorded: see `Node`.
    """

    def __init__(self, formula: str, event: str | None = None, **options: Any) -> None:
        self._hold(make_node("Weibull", formula, event=event, **options))


class Cox(Node):
    """Proportional hazards, with a baseline hazard that is constant between knots.

    Its coefficients are log hazard ratios. Unlike Cox's partial likelihood it has a true
    likelihood, so it can be ranked against `Weibull`. A time may be 0.

    Parameters
    ----------
    formula : str
        ``"time ~ terms"``.
    event : str, optional
        The column that is 0 for a right-censored time, and 1 for an event. Competing causes are
        coded 1, 2, ..., and each has its own baseline and hazard ratios.
    knots : list of float, optional
        Where the baseline may change. A time on a knot belongs to the piece that ends there. By
        default they are quantiles of the event times.
    **options
        How the column was recorded: see `Node`. Delayed entry is ``bounds=("entry", None)``.
    """

    def __init__(
        self,
        formula: str,
        event: str | None = None,
        knots: Sequence[float] | None = None,
        **options: Any,
    ) -> None:
        self._hold(make_node("Cox", formula, event=event, knots=knots, **options))


class Missing(Node):
    """The probability that a column is missing. The node is named ``missing(column)``.

    Parameters
    ----------
    formula : str
        ``"column ~ terms"``. An incomplete column among the terms makes the model MNAR. Another
        column's missingness is the term ``missing(other)``.
    link : {"logit", "probit"}
    where : str, optional
        The node counts only in these rows. ``"missing(week2) == 0"`` makes it the chance of
        dropping out after week 2.
    """

    def __init__(self, formula: str, link: str = "logit", *, where: str | None = None) -> None:
        self._hold(make_node("Missing", formula, link=link, where=where))


class Derived(Node):
    """A column that is computed from others, and never drawn. Other nodes may read it.

    Recorded values are kept. Where exactly one part is missing, it is solved for.

    Parameters
    ----------
    formula : str
        An equation, such as ``"bmi = weight / (height / 100) ** 2"``. The column need not be in
        the data.
    digits : int, optional
        Computed values are rounded to so many decimal places.
    bounds : (lower, upper), optional
        Numbers or None. A row whose imputed parts would put it outside them is drawn again. The
        fit does not depend on them.
    """

    def __init__(
        self,
        formula: str,
        *,
        digits: int | None = None,
        bounds: tuple[Limit, Limit] | None = None,
    ) -> None:
        self._hold(make_derived(formula, digits, bounds))


class Latent(Node):
    """A column that is never recorded: a trait, or with `levels` a class. Other nodes read it.

    It is not in the data, nor in completed sets. ``fit.predict(data, name)`` gives each row's
    expected trait, or its probability of each class.

    Parameters
    ----------
    formula : str
        A name, or ``"name ~ terms"``. A trait is normal about its terms, with a standard deviation
        of 1, and its first loading is positive. A class follows a multinomial logistic regression.
    levels : int, optional
        The number of classes. They are numbered from 1, the largest first.
    """

    def __init__(self, formula: str, levels: int | None = None) -> None:
        self._hold(make_node("Latent", formula, levels=levels))
