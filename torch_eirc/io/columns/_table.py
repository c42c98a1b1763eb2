"""A table's columns, as the numbers that pandas parsed or as text that is read on demand."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from ._cells import BadCell, by_shape, decode, encode, factorize, sample_of
from ._numbers import PLACEHOLDERS, Notation, is_missing, is_number, read_numbers
from ._vocabulary import listing

_WHOLE = re.compile(r"\d+([.,]0+)?|\d{1,3}([,. '\u00a0\u202f]\d{3})+")


@dataclass
class Table:
    """Columns by position.

    Attributes:
        names: Empty where the file gives none.
        data: Each column as float64, or as bytes.
        samples: Some of each column's filled cells, as they are spelled.
        lines: Each row's line in the file.
        raw: Fetches the text of a column that came as numbers.
        empty_rows: How many lines between the rows held nothing.
    """

    names: list[str]
    data: list[np.ndarray]
    samples: list[list[str]]
    lines: np.ndarray
    notation: Notation
    raw: Callable[[int], np.ndarray]
    empty_rows: int = 0
    _remarks: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))

    def __post_init__(self) -> None:
        markers = self.notation.markers
        # Shapes cannot tell a marker such as "E99" from "E12", so these go first.
        coded = [word.encode() for word in markers - {"#div/0!"} if re.search(r"\d", word)]
        for column, cells in enumerate(self.data):
            if cells.dtype.kind != "S":
                continue
            if coded:
                cells[np.isin(np.strings.lower(np.strings.strip(cells)), coded)] = b""
            if len(self.samples[column]) < 30:  # a sparse column may have escaped the sample
                filled = cells[~self.missing(column)]
                self.samples[column] = [decode(cell) for cell in sample_of(filled, 200)]

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, markers: frozenset[str], decimal: str | None) -> Self:
        def raw(column: int) -> np.ndarray:
            cells = frame.iloc[:, column]
            return encode(cells.astype(str).where(cells.notna(), "").tolist())

        data, samples = [], []
        for column, (_, cells) in enumerate(frame.items()):
            numeric = cells.dtype.kind in "iuf"
            values = cells.to_numpy(np.float64, copy=True, na_value=np.nan) if numeric else None
            data.append(raw(column) if values is None else values)
            samples.append([str(cell) for cell in sample_of(cells.dropna().array, 200)] * numeric)
        names = [" ".join(name).strip() if isinstance(name, tuple) else str(name) for name in frame]
        notation = Notation(markers, decimal, ".", ",")
        return cls(names, data, samples, np.arange(1, len(frame) + 1), notation, raw)

    def cells(self, column: int) -> np.ndarray:
        return self.data[column] if self.data[column].dtype.kind == "S" else self.raw(column)

    def is_numeric(self, column: int) -> bool:
        """Tell whether at least half of the filled cells are numbers."""
        sample = self.samples[column]
        if self.data[column].dtype.kind == "f":
            return bool(sample)
        numbers = sum(map(is_number, sample))
        placeholders = sum(cell in PLACEHOLDERS for cell in sample)
        return numbers > 0 and 2 * (numbers + placeholders) >= len(sample)

    def first_varying(self) -> int:
        """Return the first column that is more than a constant, such as a station's number."""
        return next((c for c, sample in enumerate(self.samples) if len(set(sample)) > 1), 0)

    def numbers(self, column: int) -> np.ndarray:
        """Return a column as float64, with NaN where a value is missing."""
        cells, name = self.data[column], self.names[column] or str(column)
        if cells.dtype.kind == "f":
            return cells
        codes, first = factorize(cells)
        remark = self._remarks[column].append
        try:
            values = read_numbers(cells[first], np.bincount(codes), name, self.notation, remark)
        except BadCell as error:
            row = first[error.row]
            place = f"line {self.lines[row]}, column {name!r}"
            raise ValueError(f"{place}: {decode(cells[row])[:40]!r} {error}") from None
        return values[codes]

    def whole_numbers(self, column: int) -> np.ndarray | None:
        """Return a column that holds nothing but integers from 0, or None."""
        sample, parsed = self.samples[column], self.data[column].dtype.kind == "f"
        if not sample or not (parsed or all(map(_WHOLE.fullmatch, sample))):
            return None
        try:
            values = self.numbers(column)
        except ValueError:
            return None
        return values if (values == np.abs(values).round()).all() else None

    def labels(self, column: int) -> pd.Categorical:
        """Return a column as text, with the categories in the order of their appearance."""
        if self.data[column].dtype.kind == "f":
            codes, distinct = pd.factorize(self.data[column], use_na_sentinel=False)
            texts = [f"{value:.16g}" for value in distinct]
        else:
            codes, first = factorize(self.data[column])
            texts = [decode(cell) for cell in self.data[column][first]]
        merged, categories = pd.factorize(np.array(texts, dtype=object))
        return pd.Categorical.from_codes(merged[codes], categories)

    def remarks(self, columns: list[int]) -> list[str]:
        """Say what had to be guessed in reading these columns."""
        names = defaultdict(list)
        for column in columns:
            for remark in dict.fromkeys(self._remarks[column]):
                names[remark].append(self.names[column] or str(column))
        return [f"in {listing(where, 5)}, {remark}" for remark, where in names.items()]

    def without_blank_rows(self) -> "Table":
        """Leave out rows of markers alone, which have no place in a dated series."""
        first, *others = sorted(range(len(self.data)), key=lambda c: self.data[c].dtype.kind != "f")
        blank = self.missing(first)
        for column in others:
            if blank.any():
                blank[blank] = self.missing(column, blank)
        if not blank.any():
            return self
        if blank.all():
            raise ValueError("found no rows of numbers; every cell marks a missing value")
        return self.only(~blank)

    def only(self, rows: np.ndarray) -> "Table":
        """Keep the rows of a mask."""
        data, lines = [cells[rows] for cells in self.data], self.lines[rows]
        return replace(self, data=data, lines=lines, raw=lambda c: self.raw(c)[rows])

    def missing(self, column: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        cells = self.data[column][rows]
        if cells.dtype.kind == "f":
            return np.isnan(cells)
        missing = np.zeros(len(cells), bool)
        for group, cell, _ in by_shape(cells):
            missing[group] = is_missing(cell, self.notation.markers)
        return missing
