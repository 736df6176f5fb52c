"""Find the brackets of random effects, such as ``(1 + x | school)``, among a formula's pieces."""

from collections.abc import Sequence
from dataclasses import dataclass

from stemic.core.errors import StemicError
from stemic.formula.terms import RandomEffects
from stemic.formula.tokens import Phrase, Token, TokenKind, shorten, text_of

_BARS = ("|", "||")


@dataclass(frozen=True)
class Bracket:
    """The text on the left of a bar, and the column on its right."""

    effects: str
    cluster: str
    correlated: bool


def with_brackets(pieces: Sequence[Token | Phrase]) -> list[Token | Phrase | Bracket]:
    """Put a Bracket in place of the pieces of each outermost bracket that holds a bar."""
    result: list[Token | Phrase | Bracket] = []
    opened: list[int] = []
    for position, piece in enumerate(pieces):
        result.append(piece)
        if _symbol(piece) == "(":
            opened.append(position)
        elif _symbol(piece) == ")" and opened:
            inside = pieces[opened.pop() + 1 : position]
            if not opened and any(_symbol(part) in _BARS for part in inside):
                result[-len(inside) - 2 :] = [_bracket(inside)]
    return result


def separated(effects: RandomEffects) -> list[RandomEffects]:
    """Give the intercept and each term a bracket of its own, as ``||`` does."""
    intercept = [RandomEffects((), True, effects.cluster)] if effects.intercept else []
    return intercept + [RandomEffects((term,), False, effects.cluster) for term in effects.terms]


def check_together(brackets: Sequence[RandomEffects]) -> None:
    """Refuse a formula's brackets if they follow two groupings, or repeat an effect."""
    for position, effects in enumerate(brackets):
        for earlier in brackets[:position]:
            if earlier.cluster != effects.cluster:
                raise several_groupings(f"{earlier} and {effects}")
            shared = {term.key for term in earlier.terms} & {term.key for term in effects.terms}
            if shared or (earlier.intercept and effects.intercept):
                raise StemicError(
                    f"{earlier} and {effects} repeat a random effect, and no data can tell the "
                    "two apart. Write each once. A bracket has an intercept unless it starts "
                    "with '0 +'."
                )


def several_groupings(terms: str) -> StemicError:
    return StemicError(
        f"there is more than one grouping in {terms}. Crossed and nested (three-level) groupings "
        "are not supported. Keep random effects for one grouping, and give the other fixed "
        "effects with C(...)."
    )


def _bracket(inside: Sequence[Token | Phrase]) -> Bracket:
    bar = next(position for position, piece in enumerate(inside) if _symbol(piece) in _BARS)
    effects = _text(inside[:bar])
    grouping = [piece for piece in inside[bar + 1 :] if _text([piece]).strip()]
    spelling = shorten(f"({_text(inside)})")
    if any(_symbol(piece) in ("/", "+", "*", "%in%") for piece in grouping):
        raise several_groupings(spelling)
    match grouping:
        case [(Token(kind=TokenKind.WORD | TokenKind.BACKTICKED) as label,)] if effects.strip():
            return Bracket(effects, label.name, correlated=_symbol(inside[bar]) == "|")
    raise StemicError(
        f"{spelling} needs effects on the left of the bar, and one column of labels on its right, "
        "as in (1 + x | school). If several columns identify a cluster, join them in one first."
    )


def _symbol(piece: Token | Phrase) -> str | None:
    return piece.text if isinstance(piece, Token) and piece.kind is TokenKind.SYMBOL else None


def _text(pieces: Sequence[Token | Phrase]) -> str:
    return "".join(piece.text if isinstance(piece, Token) else text_of(piece) for piece in pieces)
