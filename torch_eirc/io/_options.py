"""The reader's options, checked, and the columns that they name."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

from .columns._numbers import MARKERS
from .columns._vocabulary import listing
from .files._dialect import WHITESPACE

Columns = str | int | Sequence[str | int]
Missing = float | str | Sequence[float | str]
Header = int | Sequence[int] | Literal[False]


@dataclass
class ReadOptions:
    """How to read a file; `read_series` describes the fields."""

    missing: Missing | None = None
    time: Columns | Literal[False] | None = None
    date_format: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header: Header | None = None
    series: Columns | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", got {self.decimal!r}')
        spelled = {"\\t": "\t", "tab": "\t", "space": WHITESPACE, r"\s+": WHITESPACE}
        self.separator = spelled.get(self.separator or "", self.separator)
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(f"separator must be one character, got {self.separator!r}")
        if not all(type(line) is int and line >= 1 for line in self.header_lines or []):
            raise ValueError(f"header must be a line number from 1, or False, got {self.header!r}")
        if not all(isinstance(marker, str | Real) for marker in as_list(self.missing)):
            raise ValueError(f"missing must hold numbers or strings, got {self.missing!r}")
        if not all(isinstance(label, str | Integral) for label in as_list(self.series)):
            raise ValueError(f"series must be an id, or a list of its parts, got {self.series!r}")

    @property
    def header_lines(self) -> list[int] | None:
        if self.header is None:
            return None
        return [] if self.header is False else as_list(self.header)

    @property
    def markers(self) -> frozenset[str]:
        """The words that stand for a missing value."""
        words = [word for word in as_list(self.missing) if _as_number(word) is None]
        return MARKERS | {word.strip().casefold() for word in words}

    @property
    def codes(self) -> list[float]:
        """The numbers that stand for a missing value."""
        return [code for code in map(_as_number, as_list(self.missing)) if code is not None]


def distinct_names(names: list[str]) -> list[str]:
    taken: dict[str, None] = {}
    given = set(names)
    for position, name in enumerate(names):
        candidate, copy = name or str(position), 0
        while candidate in taken or (candidate != name and candidate in given):
            copy += 1
            candidate = f"{name or position}.{copy}"
        taken[candidate] = None
    return list(taken)


def positions_of(wanted: Columns, names: list[str], option: str) -> list[int]:
    """Find columns by name, forgiving case and spacing, or by position."""

    def loose(name: str) -> str:
        return "".join(unicodedata.normalize("NFKC", name).casefold().split())

    positions = []
    for key in as_list(wanted):
        if isinstance(key, str):
            matches = [i for i, name in enumerate(names) if name == key]
            matches = matches or [i for i, name in enumerate(names) if loose(name) == loose(key)]
        else:
            is_position = isinstance(key, Integral) and not isinstance(key, bool)
            matches = [i for i in range(len(names)) if is_position and key in (i, i - len(names))]
        if len(matches) != 1:
            known = listing(names, 30)
            raise ValueError(f"no column {key!r} for {option}=...; the file has {known}")
        positions += matches
    if not positions:
        raise ValueError(f"{option} is empty; name a column, or pass None")
    return positions


def as_list(value: Any) -> list[Any]:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]


def _as_number(marker: float | str) -> float | None:
    if not isinstance(marker, str):
        return float(marker)
    plain = re.fullmatch(r"\s*[-+]?\d*[.,]?\d+([eE][-+]?\d+)?\s*", marker)
    return float(marker.replace(",", ".")) if plain else None
