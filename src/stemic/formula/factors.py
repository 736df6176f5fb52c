"""Read one factor, such as ``log(x)`` or ``I(a == 1 | b == 1)``. Nothing is evaluated.

Python's parser gives the tree. Its ``not``, ``and`` and ``or`` bind as R's ``!``, ``&`` and ``|``
do, more loosely than comparisons, so they stand in for those.
"""

import ast
import copy
import functools
import keyword
import sys
import warnings
from dataclasses import dataclass
from typing import Any

from stemic.core.errors import StemicError, nearest
from stemic.formula.terms import Factor, Syntax, column_factor
from stemic.formula.tokens import MAX_DEPTH, Phrase, Token, TokenKind, shorten, text_of, unparsable

MATH = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs")
FUNCTIONS = (*MATH, "I", "C", "center", "scale", "poly", "bs", "cr", "nscore", "missing", "random")
SPECIALS = ("offset", "strata")

_WITH_OPTIONS = ("C", "poly", "bs", "cr")
_MAX_OPERATIONS = 10 * MAX_DEPTH  # on any path through a factor, well within Python's stack
_LOGIC = {"&": "and", "|": "or", "!": "not"}
_FROM_R = {
    "factor": "Write C(x).",
    "as.factor": "Write C(x).",
    "relevel": "Write C(x, Treatment('control')).",
    "c": "Write a list as [1, 2].",
    "ns": "Write cr(x, df=4) for a natural spline.",
    "is.na": "Write missing(x).",
    "Surv": "Put the time on the left, and name the event column with event=.",
    "cbind": "Give each trial a row of its own, with an outcome of 0 or 1.",
    "cluster": "Give the clusters a random intercept, as in 'y ~ x + (1 | school)'.",
}
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.Pow: "pow",
    ast.And: "and",
    ast.Or: "or",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}


@dataclass(frozen=True)
class Special:
    """A call of offset() or strata(), which takes no coefficient."""

    function: str
    arguments: tuple[Factor, ...]


def read_factor(phrase: Phrase, python_precedence: bool = False) -> Factor | Special:
    """Read a factor. With `python_precedence`, & and | bind more tightly than comparisons."""
    if len(phrase) == 1:
        if phrase[0].text == ".":
            raise StemicError("'.' is not supported. List the terms.")
        return column_factor(phrase[0].name)
    if phrase[0].text == "{":
        if phrase[-1].text != "}":
            raise unparsable("a { is never closed")
        phrase = phrase[1:-1]
    reader = _FactorReader()
    tree = reader.tree(phrase, python_precedence)
    if isinstance(tree, ast.Call) and reader.function(tree) in SPECIALS:
        return reader.special(tree)
    syntax = reader.syntax(tree)
    name = reader.spell(tree)
    return Factor(name, name if isinstance(tree, ast.Call) else f"{{{name}}}", syntax)


class _FactorReader:
    """Holds the names and quoted text for which placeholders stand in one factor's tree."""

    def __init__(self) -> None:
        self.tokens: dict[str, Token] = {}

    def tree(self, phrase: Phrase, python_precedence: bool) -> ast.expr:
        words: list[str] = []
        for token in phrase:
            if token.text == "%in%":
                raise StemicError("'%in%' cannot test values. Write I(g == 'a' | g == 'b').")
            if token.text == "||":
                raise StemicError("'||' is not for columns. Write '|'.")
            if token.text == "#":
                raise unparsable("it holds a #")
            if token.text.startswith(".") and words[-1:] == [")"]:
                words.append(token.text)  # a method, which is refused by name below
            elif _is_name_or_text(token):
                words.append(f"_{len(self.tokens)}")
                self.tokens[words[-1]] = token
            elif token.text in _LOGIC and not python_precedence:
                words.append(_LOGIC[token.text])
            elif token.kind is not TokenKind.SPACE:
                words.append(token.text)
        try:
            tree = ast.parse(" ".join(words), mode="eval").body
        except (SyntaxError, ValueError):
            raise unparsable(f"{shorten(text_of(phrase))!r} is not an expression") from None
        return _BitwiseAsLogical().visit(tree) if python_precedence else tree

    def spell(self, node: ast.expr) -> str:
        """Spell a tree as formulaic would, in a way that reads back as the same tree."""
        return ast.unparse(_Speller(self.tokens).visit(copy.deepcopy(node)))

    def function(self, call: ast.Call) -> str:
        return self.spell(call.func).removeprefix("np.").removeprefix("numpy.")

    def special(self, call: ast.Call) -> Special:
        function = self.function(call)
        if call.keywords or not call.args or (function == "offset" and len(call.args) > 1):
            takes = "one column or expression" if function == "offset" else "only columns"
            raise StemicError(f"{function}() takes {takes}.")
        arguments = []
        for node in call.args:
            syntax = self.syntax(node)
            spelling = self.spell(node)
            arguments.append(Factor(spelling, spelling, syntax))
        if not all(argument.columns for argument in arguments):
            raise StemicError(f"{self.spell(call)} reads no column. Remove it.")
        return Special(function, tuple(arguments))

    def syntax(self, node: ast.expr, depth: int = 0) -> Syntax:
        if depth > _MAX_OPERATIONS:
            raise StemicError("a term is too long. Compute it as a column first.")
        inner = functools.partial(self.syntax, depth=depth + 1)
        match node:
            case ast.Name(id=placeholder) if placeholder in self.tokens:
                token = self.tokens[placeholder]
                return (
                    ("const", _text(token)) if token.kind is TokenKind.TEXT else ("col", token.name)
                )
            case ast.Constant(value=int() | float() as number) if number <= sys.float_info.max:
                return ("const", number)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return ("const", tuple(_constant(inner(item)) for item in items))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return _signed(-1, inner(operand))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return _signed(1, inner(operand))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return ("eq", inner(operand), ("const", 0))
            case ast.UnaryOp(op=ast.Invert()):
                raise StemicError("'not' is written with '!', as in I(!(x > 0)).")
            case ast.BinOp(op=ast.BitXor()):
                raise StemicError("a power is written with '**', as in I(x ** 2).")
            case ast.BinOp(left=a, op=operator, right=b) if type(operator) in _OPERATORS:
                return (_OPERATORS[type(operator)], inner(a), inner(b))
            case ast.BoolOp(op=logic, values=operands):
                parts = [self.syntax(operand, depth + len(operands)) for operand in operands]
                return _joined(_OPERATORS[type(logic)], parts)
            case ast.Compare(ops=tests) if all(type(test) in _OPERATORS for test in tests):
                operands = [node.left, *node.comparators]
                sides = [self.syntax(operand, depth + len(tests)) for operand in operands]
                parts = [(_OPERATORS[type(t)], *sides[i : i + 2]) for i, t in enumerate(tests)]
                return _joined("and", parts)
            case ast.Call(args=arguments, keywords=keywords) if all(k.arg for k in keywords):
                function = _known(self.function(node))
                options = [(self.tokens[str(k.arg)].name, inner(k.value)) for k in keywords]
                return _call(function, [inner(argument) for argument in arguments], options)
        raise StemicError(
            f"{shorten(self.spell(node))!r} is not allowed. A term may use arithmetic, "
            f"comparisons and the functions {', '.join(FUNCTIONS)}."
        )


class _BitwiseAsLogical(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd):
            return ast.BoolOp(ast.And(), [node.left, node.right])
        if isinstance(node.op, ast.BitOr):
            return ast.BoolOp(ast.Or(), [node.left, node.right])
        return node


class _Speller(ast.NodeTransformer):
    """Puts back the names, and &, | and ! with brackets wherever precedence is in question."""

    def __init__(self, tokens: dict[str, Token]) -> None:
        self.tokens = tokens

    def visit_Name(self, node: ast.Name) -> ast.expr:
        token = self.tokens.get(node.id)
        if token is None:
            return node
        return ast.Name(repr(_text(token)) if token.kind is TokenKind.TEXT else token.text)

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        name = self.tokens[node.arg].text if node.arg in self.tokens else node.arg
        return ast.keyword(name, self.visit(node.value))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands = [self.visit(operand) for operand in node.values]
        return functools.reduce(lambda a, b: ast.BinOp(a, operator, b), operands)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return ast.BinOp(self._operand(node.left), node.op, self._operand(node.right))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        others = [self._operand(operand) for operand in node.comparators]
        return ast.Compare(self._operand(node.left), node.ops, others)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if not isinstance(node.op, ast.Not):
            return ast.UnaryOp(node.op, self._operand(node.operand))
        operand = ast.unparse(self.visit(node.operand))
        simple = isinstance(node.operand, ast.Name | ast.Call)
        return ast.Name(f"!{operand}" if simple else f"!({operand})")

    def _operand(self, node: ast.expr) -> ast.expr:
        negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        if negation or isinstance(node, ast.BoolOp):
            return ast.Name(f"({ast.unparse(self.visit(node))})")
        return self.visit(node)


def _is_name_or_text(token: Token) -> bool:
    if token.kind is TokenKind.WORD:
        return not keyword.iskeyword(token.text) and token.text[0] not in "0123456789"
    return token.kind in (TokenKind.BACKTICKED, TokenKind.TEXT)


def _text(token: Token) -> str:
    """Return what quoted text says. An unknown escape keeps its backslash, as in Python."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(token.text.replace("\n", "\\n").replace("\r", "\\r"))
    except (SyntaxError, ValueError):
        raise StemicError(
            f"the text {shorten(token.text)} cannot be read. Write each backslash twice."
        ) from None


def _signed(sign: int, operand: Syntax) -> Syntax:
    if operand[0] == "const" and isinstance(operand[1], int | float):
        return ("const", sign * operand[1])
    return ("mul", ("const", sign), operand)


def _joined(operator: str, parts: list[Syntax]) -> Syntax:
    return functools.reduce(lambda a, b: (operator, a, b), parts)


def _known(function: str) -> str:
    if function in SPECIALS:
        raise StemicError(f"{function}() cannot be used inside another term. Add it with '+'.")
    if function in _FROM_R:
        raise StemicError(f"{function}() is from R. {_FROM_R[function]}")
    if function not in (*FUNCTIONS, "Treatment", "contr.treatment"):
        raise StemicError(
            f"the function {function!r} is not allowed. {nearest(function, FUNCTIONS + SPECIALS)} "
            "Compute anything else as a column first."
        )
    return function


def _call(function: str, arguments: list[Syntax], options: list[tuple[str, Syntax]]) -> Syntax:
    given = [*arguments, *(value for _, value in options)]
    if len(dict(options)) < len(options):
        raise StemicError(f"{function}() is given an option twice. Remove one.")
    if function in ("Treatment", "contr.treatment"):
        if len(given) > 1:
            raise StemicError(f"{function}() takes only the reference level.")
        return ("const", _constant(given[0]) if given else None)
    if not arguments or (len(given) > 1 and function not in _WITH_OPTIONS):
        raise StemicError(f"{function}() takes one column or expression.")
    if function == "I":
        return arguments[0]
    if function in ("missing", "random") and arguments[0][0] != "col":
        raise StemicError(f"{function}() takes the name of a column.")
    constants = [("const", _constant(argument)) for argument in arguments[1:]]
    keywords = tuple((name, _constant(value)) for name, value in options)
    return ("call", function, (arguments[0], *constants), keywords)


def _constant(syntax: Syntax) -> Any:
    if syntax[0] != "const":
        raise StemicError("a function's options must be plain numbers, True, False or quoted text.")
    return syntax[1]
