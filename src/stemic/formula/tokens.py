"""Cut formula text into tokens, and group the tokens of each factor.

This is the only place where names and quoted text are read. The parsers that follow see
placeholders, so nothing that a name or a level holds can be taken for syntax.
"""

import enum
import re
from dataclasses import dataclass

from stemic.core.errors import StemicError

MAX_DEPTH = 30
_LONGEST_QUOTATION = 120  # characters of a formula, in a message

_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"  # \w alone leaves out combining marks
_TOKEN = re.compile(
    rf"""
      (?P<BACKTICKED> `(?:[^`]|``)*` )
    | (?P<TEXT> "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*' )
    | (?P<NUMBER> (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][-+]?[0-9]+)? (?!{_LETTER}) )
    | (?P<WORD> {_LETTER}+ )
    | (?P<SPACE> \s+ )
    | (?P<SYMBOL> %in% | \*\* | [<>=!]= | && | \|\| | . )
    """,
    re.VERBOSE | re.DOTALL,
)
_OPENING = ("(", "[", "{")
_CLOSING = (")", "]", "}")


class TokenKind(enum.Enum):
    BACKTICKED = enum.auto()
    TEXT = enum.auto()
    NUMBER = enum.auto()
    WORD = enum.auto()
    SPACE = enum.auto()
    SYMBOL = enum.auto()


@dataclass(frozen=True)
class Token:
    kind: TokenKind
    text: str

    @property
    def name(self) -> str:
        """The name that a word or a backticked token stands for."""
        if self.kind is TokenKind.BACKTICKED:
            return self.text[1:-1].replace("``", "`")
        return self.text


# The tokens of one factor: a name, a call, or an expression in braces.
Phrase = tuple[Token, ...]


def scan(text: str) -> list[Token | Phrase]:
    """Return a formula's factors, and the tokens between them."""
    tokens = [Token(TokenKind[str(found.lastgroup)], found[0]) for found in _TOKEN.finditer(text)]
    _check_tokens(tokens)
    pieces: list[Token | Phrase] = []
    start = 0
    while start < len(tokens):
        end = _end_of_factor(tokens, start)
        pieces.append(tokens[start] if end is None else tuple(tokens[start:end]))
        start = start + 1 if end is None else end
    return pieces


def text_of(phrase: Phrase) -> str:
    return "".join(token.text for token in phrase)


def shorten(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTATION else text[: _LONGEST_QUOTATION - 3] + "..."


def unparsable(reason: str) -> StemicError:
    return StemicError(
        f"it cannot be parsed ({reason}). Write 'y ~ a + b', and put backticks around a name "
        "that has spaces or symbols, or is a Python keyword."
    )


def _check_tokens(tokens: list[Token]) -> None:
    depth = 0
    for token in tokens:
        if token.text in ("`", "'", '"'):
            raise unparsable(f"a {token.text} is never closed")
        if token.text == "&&":
            raise StemicError("'&&' is not for columns. Write '&'.")
        depth += (token.text in _OPENING) - (token.text in _CLOSING)
        if depth > MAX_DEPTH:
            raise StemicError(f"brackets nest more than {MAX_DEPTH} deep. Simplify it.")


def _end_of_factor(tokens: list[Token], start: int) -> int | None:
    """Return the position after the factor that begins at `start`, if one does."""
    token = tokens[start]
    if token.text == "{":
        return _after_brackets(tokens, start)
    if token.kind not in (TokenKind.WORD, TokenKind.BACKTICKED):
        return None
    following = start + 1
    if following < len(tokens) and tokens[following].kind is TokenKind.SPACE:
        following += 1
    if following < len(tokens) and tokens[following].text in ("(", "["):
        return _after_brackets(tokens, following)
    return start + 1


def _after_brackets(tokens: list[Token], start: int) -> int:
    depth = 0
    for position in range(start, len(tokens)):
        depth += (tokens[position].text in _OPENING) - (tokens[position].text in _CLOSING)
        if depth == 0:
            return position + 1
    raise unparsable(f"a {tokens[start].text} is never closed")
