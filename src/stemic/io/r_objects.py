"""The objects in one of R's files. The only module that uses rdata, and only to parse.

rdata's own conversion drops the attributes that make dates and value labels, and stops at the
first object that it does not know, so the parsed tree is read here.
"""

import dataclasses
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from stemic.core.errors import StemicError
from stemic.io.extras import require

# The bits with which R marks the encoding of one string.
_LATIN1 = 1 << 2
_UTF8 = 1 << 3


class RObject:
    """One parsed object. Its parts are decoded only when they are asked for."""

    def __init__(self, node: Any, encoding: str) -> None:
        while node.info.type.name == "REF":
            node = node.referenced_object
        self._node = node
        self._encoding = encoding  # of the strings that have no mark

    @property
    def type(self) -> str:
        """How R stores it: "LGL", "INT", "REAL", "STR", "VEC" for a list, and so on."""
        return str(self._node.info.type.name)

    @functools.cached_property
    def attributes(self) -> dict[str, "RObject"]:
        if self._node.attributes is None:
            return {}
        return dict(self._part(self._node.attributes).pairs())

    @property
    def classes(self) -> list[str]:
        return self.attribute("class")

    def attribute(self, name: str) -> list[Any]:
        """Return the cells of an attribute, or none if it is absent."""
        return self.attributes[name].cells() if name in self.attributes else []

    def pairs(self) -> Iterator[tuple[str, "RObject"]]:
        """Walk a pairlist, which is how attributes and the objects of an .rda are stored."""
        link = self._node
        while link.info.type.name == "LIST":
            first, rest = link.value
            yield self._part(link.tag).symbol(), self._part(first)
            link = rest

    def symbol(self) -> str:
        return self._text(self._node.value) or ""

    def elements(self) -> list["RObject"]:
        return [self._part(node) for node in self._node.value]

    def numbers(self) -> np.ma.MaskedArray:
        """Return a logical, integer or real vector. NA among reals is a NaN, and not masked."""
        return np.ma.asarray(self._node.value)

    def cells(self) -> list[Any]:
        if self.type == "STR":
            return [self._text(node) for node in self._node.value]
        return self.numbers().tolist() if self.type in ("LGL", "INT", "REAL") else []

    def _part(self, node: Any) -> "RObject":
        return RObject(node, self._encoding)

    def _text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        if node.info.gp & _LATIN1:
            return str(node.value, "cp1252", "replace")  # as R itself reads that mark
        encoding = "utf-8" if node.info.gp & _UTF8 else self._encoding
        try:
            return str(node.value, encoding)
        except (UnicodeError, LookupError):
            raise StemicError(
                f"Its text {node.value[:40]!r} cannot be read as {encoding}. Name the encoding, "
                "such as encoding='cp1252'."
            ) from None


def load_objects(path: Path, encoding: str | None) -> dict[str, RObject]:
    """Return the objects of an .rda by name, or that of an .rds under the file's name."""
    parser = require("rdata.parser", "An R file")
    expanders = {
        **parser.DEFAULT_ALTREP_MAP,
        b"compact_intseq": _expand_sequence,
        b"deferred_string": _expand_text_of_numbers,
        b"wrap_list": parser.DEFAULT_ALTREP_MAP[b"wrap_real"],
    }
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="rdata")  # about the file's extension
            parsed = parser.parse_data(path.read_bytes(), altrep_constructor_dict=expanders)
    except (NotImplementedError, KeyError) as error:
        raise StemicError(
            f"It is damaged, or holds a kind of object that only R can read ({error}). "
            "Export it again, with saveRDS() of the data frame alone."
        ) from error
    top = RObject(parsed.object, encoding or parsed.extra.encoding or "utf-8")
    return dict(top.pairs()) if top.type == "LIST" else {path.stem: top}


def _rdata_expander(name: bytes) -> Any:
    return require("rdata.parser", "An R file").DEFAULT_ALTREP_MAP[name]


def _expand_sequence(state: Any) -> tuple[Any, np.ndarray]:
    """Expand a:b, which R stores by its ends. rdata cuts a falling sequence short."""
    info, _ = _rdata_expander(b"compact_intseq")(state)
    length, start, step = map(int, state.value)
    return info, start + step * np.arange(length)


def _expand_text_of_numbers(state: Any) -> tuple[Any, list[Any]]:
    """Expand as.character(x), which R stores as x. rdata makes a word of NA."""
    vector, options = state.value
    numbers = np.ma.masked_where(np.isnan(np.ma.getdata(vector.value)), vector.value)
    filled = dataclasses.replace(vector, value=numbers.filled(0))
    expand = _rdata_expander(b"deferred_string")
    info, strings = expand(dataclasses.replace(state, value=(filled, options)))
    for at in np.flatnonzero(np.ma.getmaskarray(numbers)):
        strings[at].value = None
    return info, strings
