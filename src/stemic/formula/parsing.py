"""Formula text to terms. The only module that uses formulaic, and only to parse."""

import ast
import functools
import keyword
import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

from stemic.core.errors import StemicError, nearest

MAX_LENGTH = 20_000
MAX_DEPTH = 30
MAX_TERMS = 2_000

MATH = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs")
FUNCTIONS = (*MATH, "I", "C", "center", "scale", "poly", "bs", "cr", "missing")
_FROM_R = {
    "factor": "Write C(x).",
    "as.factor": "Write C(x).",
    "ns": "Write cr(x, df=4) for a natural spline.",
    "is.na": "Write missing(x).",
    "Surv": "Put the time on the left, and name the event column with event=.",
}
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.Pow: "pow",
    ast.BitAnd: "and",
    ast.BitOr: "or",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}

# ("col", name), ("const", value), ("call", function, arguments, keywords) or (operator, a, b)
Syntax = tuple[Any, ...]


@dataclass(frozen=True)
class Factor:
    name: str = field(compare=False)  # as formulaic names it
    code: str = field(compare=False)  # as a formula spells it
    syntax: Syntax

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns whose values it reads."""
        return _names(self.syntax, indicators=False)

    @property
    def indicators(self) -> tuple[str, ...]:
        """The columns whose missingness it reads."""
        return _names(self.syntax, indicators=True)


@dataclass(frozen=True)
class Term:
    factors: tuple[Factor, ...]

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @property
    def code(self) -> str:
        return ":".join(factor.code for factor in self.factors)

    @property
    def key(self) -> frozenset[Factor]:
        """What two spellings of one term share."""
        return frozenset(self.factors)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(c for factor in self.factors for c in factor.columns))

    @property
    def indicators(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(c for factor in self.factors for c in factor.indicators))


@dataclass(frozen=True)
class Formula:
    responses: tuple[Factor, ...]
    terms: tuple[Term, ...]
    intercept: bool

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the right side reads."""
        return tuple(dict.fromkeys(c for term in self.terms for c in term.columns))

    @property
    def indicators(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(c for term in self.terms for c in term.indicators))

    def __str__(self) -> str:
        right = ([] if self.intercept else ["0"]) + [term.code for term in self.terms]
        return f"{' + '.join(f.code for f in self.responses)} ~ {' + '.join(right) or '1'}"


def quote(column: str) -> str:
    """Spell a column as a formula must."""
    plain = all(part.isidentifier() and not keyword.iskeyword(part) for part in column.split("."))
    return column if plain and unicodedata.is_normalized("NFKC", column) else f"`{column}`"


def parse(text: str) -> Formula:
    """Parse ``"response ~ terms"``, allowing only the known functions. Nothing is evaluated."""
    if not isinstance(text, str):
        raise StemicError(f"A formula is text such as 'y ~ x + z', not {text!r}.")
    if len(text) > MAX_LENGTH:
        raise StemicError(
            f"The formula has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Use fewer terms or shorter column names."
        )
    try:
        return _parse(text)
    except StemicError as error:
        raise StemicError(f"In the formula {_shorten(text)!r}: {error}") from None


def _shorten(text: str) -> str:
    return text if len(text) <= 120 else text[:117] + "..."


@functools.lru_cache(maxsize=4096)
def _parse(text: str) -> Formula:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    masked, aliases = _mask_backticks(text)
    _check_shape(masked)
    try:
        _count_terms(DefaultFormulaParser().get_ast(masked))
        parsed: Any = formulaic.Formula(masked)
        left, right = parsed.lhs, parsed.rhs
    except StemicError:
        raise
    except (RecursionError, MemoryError):
        raise StemicError("it has too many terms. Use fewer.") from None
    except Exception as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise StemicError(
            f"it cannot be parsed ({reason}). Write 'y ~ a + b', and put backticks around a "
            "name that has spaces or symbols, or is a Python keyword."
        ) from None
    if not all(isinstance(side, formulaic.SimpleFormula) for side in (left, right)):
        raise StemicError("'|' is not supported between terms. Join terms with '+'.")
    if not len(left) or any(len(term.factors) != 1 for term in left):
        raise StemicError("the left of '~' must name the response.")
    terms = (Term(tuple(_factor(f, aliases) for f in t.factors)) for t in right if str(t) != "1")
    return Formula(
        tuple(_factor(term.factors[0], aliases) for term in left),
        tuple({term.key: term for term in terms}.values()),
        any(str(term) == "1" for term in right),
    )


def _mask_backticks(text: str) -> tuple[str, dict[str, str]]:
    """Swap each backticked name for an identifier, since formulaic confuses similar ones."""
    aliases: dict[str, str] = {}

    def swap(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        return aliases.setdefault(match[1], f"_stemic{len(aliases)}_")

    masked = re.sub(r"`([^`]*)`|\"[^\"]*\"|'[^']*'", swap, text)
    return masked, {alias: name for name, alias in aliases.items()}


def _check_shape(masked: str) -> None:
    bare = re.sub(r"\"[^\"]*\"|'[^']*'", "", masked)
    if "~" not in bare:
        raise StemicError("it has no '~'. Write 'response ~ terms', or 'response ~ 1'.")
    if re.search(r"(?<![\w.])\.(?![\w.])", bare):
        raise StemicError("'.' is not supported. List the terms.")
    if re.search(r"(?<![\w.)\]])\(\s*[01]\s*(\+[^()|]*)?\|", bare):
        raise StemicError("random effects are not supported. For a few groups, write C(group).")
    depth = 0
    for character in bare:
        depth += (character in "([{") - (character in ")]}")
        if depth > MAX_DEPTH:
            raise StemicError(f"brackets nest more than {MAX_DEPTH} deep. Simplify it.")


def _count_terms(node: Any) -> int:
    """Bound the number of terms before formulaic expands them."""
    total = 0
    while getattr(getattr(node, "operator", None), "symbol", "") in ("+", "-") and node.args[1:]:
        total += _count_terms(node.args[1])
        node = node.args[0]
    if not hasattr(node, "operator"):
        total += 1
    else:
        counts = [_count_terms(argument) for argument in node.args]
        symbol = node.operator.symbol
        if symbol in ("**", "^") and counts[0] == 1:
            raise StemicError(
                f"'{symbol}' between terms makes interactions, so it does nothing to one term. "
                "Write I(x ** 2) for a square."
            )
        if symbol in ("**", "^"):
            power = int(node.args[1].token) if str(node.args[1]).isdigit() else 1
            # formulaic builds every ordered product before it drops repeats.
            total += max(counts[0], 2) ** min(power, 64) // 25 + counts[0]
        elif symbol == ":":
            total += counts[0] * counts[1]
        else:
            total += sum(counts) + (counts[0] * counts[1] if symbol == "*" else 0)
    if total > MAX_TERMS:
        raise StemicError(f"it expands to more than {MAX_TERMS:,} terms. Use fewer interactions.")
    return total


def _factor(factor: Any, aliases: dict[str, str]) -> Factor:
    kind = factor.eval_method.name
    if kind == "LOOKUP":
        column = aliases.get(factor.expr, factor.expr)
        name = "`Intercept`" if column == "Intercept" else column  # not the constant
        return Factor(name, quote(column), ("col", column))
    if kind == "LITERAL":
        raise StemicError(
            f"{factor.expr} is not a term. Put backticks around a column of that name, "
            "and arithmetic inside I(...)."
        )
    tree = ast.parse(factor.expr, mode="eval").body
    name = re.sub(r"_stemic\d+_", lambda m: f"`{aliases.get(m[0], m[0])}`", factor.expr)
    code = name if isinstance(tree, ast.Call) else f"{{{name}}}"
    return Factor(name, code, _syntax(tree, aliases, 0))


def _dotted(node: ast.expr) -> str | None:
    if isinstance(node, ast.Attribute) and (stem := _dotted(node.value)):
        return f"{stem}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _syntax(node: ast.expr, aliases: dict[str, str], depth: int) -> Syntax:
    if depth > 10 * MAX_DEPTH:
        raise StemicError("a term is too long. Compute it as a column first.")

    def inner(child: ast.expr) -> Syntax:
        return _syntax(child, aliases, depth + 1)

    if name := _dotted(node):
        return ("col", aliases.get(name, name))
    match node:
        case ast.Constant(value=str() | int() | float() as value):
            return ("const", value)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return ("const", tuple(_constant(inner(item)) for item in items))
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            value_, factor = inner(operand), -1 if isinstance(sign, ast.USub) else 1
            if value_[0] == "const" and isinstance(value_[1], int | float):
                return ("const", factor * value_[1])
            return ("mul", ("const", factor), value_)
        case ast.BinOp(left=a, op=op, right=b) if type(op) in _OPERATORS:
            return (_OPERATORS[type(op)], inner(a), inner(b))
        case ast.BinOp(op=ast.BitXor()):
            raise StemicError("a power is written with '**', as in I(x ** 2).")
        case ast.Compare(left=a, ops=ops, comparators=rest) if all(
            type(o) in _OPERATORS for o in ops
        ):
            sides = [inner(side) for side in (a, *rest)]
            tests = [(_OPERATORS[type(o)], *sides[i : i + 2]) for i, o in enumerate(ops)]
            return functools.reduce(lambda both, test: ("and", both, test), tests)
        case ast.Call(func=function, args=arguments, keywords=keywords):
            called = re.sub(r"^(np|numpy)\.", "", _dotted(function) or ast.unparse(function))
            options = tuple((k.arg, inner(k.value)) for k in keywords)
            return _call(called, tuple(map(inner, arguments)), options)
    raise StemicError(
        f"{_shorten(ast.unparse(node))!r} is not allowed. A term may use arithmetic, comparisons "
        f"and the functions {', '.join(FUNCTIONS)}."
    )


def _call(function: str, arguments: tuple[Syntax, ...], options: tuple[Any, ...]) -> Syntax:
    given = [*arguments, *(value for _, value in options)]
    if function in ("Treatment", "contr.treatment") and len(given) <= 1:
        return ("const", _constant(given[0]) if given else None)
    if function in _FROM_R:
        raise StemicError(f"{function}() is from R. {_FROM_R[function]}")
    if function not in FUNCTIONS:
        raise StemicError(
            f"the function {function!r} is not allowed. {nearest(function, FUNCTIONS)} "
            "Compute anything else as a column first."
        )
    if not arguments or (len(given) > 1 and function not in ("C", "poly", "bs", "cr")):
        raise StemicError(f"{function}() takes one column or expression.")
    if function == "I":
        return arguments[0]
    if function == "missing" and arguments[0][0] != "col":
        raise StemicError("missing() takes the name of a column.")
    constants = tuple(("const", _constant(argument)) for argument in arguments[1:])
    return (
        "call",
        function,
        (arguments[0], *constants),
        tuple((k, _constant(v)) for k, v in options),
    )


def _constant(syntax: Syntax) -> Any:
    if syntax[0] != "const":
        raise StemicError("a function's options must be plain numbers or quoted text.")
    return syntax[1]


def _names(syntax: Syntax, indicators: bool) -> tuple[str, ...]:
    match syntax:
        case ("const", _):
            return ()
        case ("col", name):
            return () if indicators else (name,)
        case ("call", "missing", (("col", name),), _):
            return (name,) if indicators else ()
        case ("call", _, (first, *_), _):
            return _names(first, indicators)
    return tuple(dict.fromkeys(n for side in syntax[1:] for n in _names(side, indicators)))
