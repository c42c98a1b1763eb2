"""Letting pandas parse a text table, block by block, and verifying it against the layout."""

import csv
import io
import re
from typing import Any

import numpy as np
import pandas as pd

from ..columns._cells import LONGEST_CELL, bytes_of
from ..columns._numbers import Notation, decimal_mark, is_missing, shared_mark
from ..columns._table import Table
from ._decoding import Text
from ._dialect import ONE_COLUMN, WHITESPACE, is_blank, split_rows
from ._layout import BadLines, Layout
from ._source import check_memory

_UNIT_SEPARATOR = "\x1f"  # which no decoded text holds
_COMMENT_STARTS = list(b"#%/`~ \t")
_SCRATCH_BYTES = 100  # for each row, while the time stamps are read and checked
_IS_EXACT = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) >= (3, 1)
_Rows = tuple[np.ndarray, list[np.ndarray]]  # their line numbers, and their columns


def parse_table(
    text: Text, layout: Layout, markers: frozenset[str], decimal: str | None, notes: list[str]
) -> Table:
    """Return the table, with numbers in the columns where pandas cannot mistake them."""
    samples = [[cell for cell in cells if not is_missing(cell, markers)] for cells in layout.sample]
    notation = Notation(markers, decimal, shared_mark(samples), layout.separator)
    kinds = [_trusted_kinds(cells, notation) for cells in layout.sample]
    while failed := (result := _Pass(text, layout, notation, kinds)).failed:
        kinds = ["" if column in failed else kind for column, kind in enumerate(kinds)]
        del result
    notes += layout.describe(result.bad, result.lines)

    def raw(column: int) -> np.ndarray:
        others = [*kinds[:column], "", *kinds[column + 1 :]]
        return _Pass(text, layout, notation, others).data[column]

    empty_rows = layout.empty_rows + result.bad.empty
    return Table(layout.names, result.data, samples, result.lines, notation, raw, empty_rows)


def _trusted_kinds(cells: list[str], notation: Notation) -> str:
    """Return the NumPy kinds in which pandas may give this column; none means text."""
    if cells and all(re.fullmatch(r"[-+]?(0|[1-9]\d*)", cell) for cell in cells):
        return "iu"  # a later 1.234 could be thousands
    filled = [cell for cell in cells if not is_missing(cell, notation.markers)]
    plain = re.compile(rf"[-+]?(?!0\d)\d*[{notation.mark}]?\d+([eE][-+]?\d+)?")
    settled = notation.decimal or decimal_mark(filled) == notation.mark
    return "iuf" if filled and settled and all(map(plain.fullmatch, filled)) else ""


def _precision(content: bytes, decimal: str) -> dict[str, str]:
    """Before 3.1, pandas' quick parser is exact only up to 15 digits, and without exponents."""
    if _IS_EXACT:
        return {}
    shapes = content.translate(bytes.maketrans(f"123456789{decimal}E".encode(), b"0" * 10 + b"e"))
    is_long = b"0" * 16 in shapes or (b"e" in shapes and b"0e" in shapes)
    return {"float_precision": "round_trip"} if is_long else {}


def _is_empty(cells: np.ndarray) -> np.ndarray:
    return cells == b"" if cells.dtype.kind == "S" else pd.isna(cells)


class _Pass:
    """One reading of the file. Columns that were not of their `kinds` end up in `failed`."""

    def __init__(self, text: Text, layout: Layout, notation: Notation, kinds: list[str]) -> None:
        self._layout, self._notation, self._kinds = layout, notation, kinds
        self._widths = {
            column: min(max(map(len, cells), default=0) // 8 * 8 + 8, LONGEST_CELL)
            for column, cells in enumerate(layout.sample)
            if not kinds[column]
        }
        self.failed: set[int] = set()
        self.bad = BadLines()
        self._ends_marked = False

        size = layout.last_line - layout.first_line + 1
        check_memory(size * (16 * len(kinds) + sum(self._widths.values()) + _SCRATCH_BYTES))
        data = [
            np.empty(size, np.float64 if kind else f"S{self._widths[column]}")
            for column, kind in enumerate(kinds)
        ]
        lines, count = np.empty(size, np.uint32), 0
        for numbers, block in text.between(layout.first_line, layout.last_line):
            own_lines, parts = self._as_block(block, numbers) or self._by_line(block, numbers)
            rows = slice(count, count + len(own_lines))
            lines[rows], count = own_lines, rows.stop
            for column, part in enumerate(parts):
                if part.dtype.kind == "S" and part.itemsize > data[column].itemsize:
                    check_memory(size * part.itemsize)
                    data[column] = data[column].astype(part.dtype)
                if column not in self.failed:
                    data[column][rows] = part
        self.data, self.lines = [cells[:count] for cells in data], lines[:count]

    def _as_block(self, block: str, lines: range) -> _Rows | None:
        """Return a block's rows, if each of its lines is a plain row of the table."""
        layout, width = self._layout, len(self._kinds)
        separator = _UNIT_SEPARATOR if layout.separator == ONE_COLUMN else layout.separator
        padded = any(mark in block and mark + "\n" in block for mark in set(",;") - {separator})
        if padded or not separator.isascii() or (separator == WHITESPACE and " # " in block):
            return None
        if layout.schema.width < (width if separator == WHITESPACE else layout.needed):
            return None
        lacking = max(width - layout.schema.width, 0)
        ending = separator * lacking + (separator + "1") * self._ends_marked
        extended = block.replace("\n", ending + "\n") if ending else block
        spaced = layout.spaced or '"' in block  # skipping spaces slows pandas down
        try:
            pattern = r"\s+" if separator == WHITESPACE else separator
            parts = self._read(extended, sep=pattern, skipinitialspace=spaced)
        except (pd.errors.ParserError, pd.errors.EmptyDataError):
            return None
        if len(parts) != layout.schema.width + lacking + self._ends_marked:
            return None
        if _is_empty(parts[-1]).any():
            # pandas pads short rows in silence. A field added to every line tells them from gaps.
            was_marked, self._ends_marked = self._ends_marked, True
            return None if was_marked else self._as_block(block, lines)
        parts, surplus = parts[:width], parts[width : layout.schema.width]
        if len(parts[0]) != len(lines) or not all(_is_empty(part).all() for part in surplus):
            return None
        if self._wrong_dtypes(parts) or self._has_other_lines(parts):
            return None
        return np.arange(lines.start, lines.stop), parts

    def _has_other_lines(self, parts: list[np.ndarray]) -> bool:
        """Look for comments, repeated names and empty rows that have as many fields as the rest."""
        first, name = parts[0], self._layout.header[:1]
        if first.dtype.kind == "S" and np.isin(bytes_of(first)[:, 0], _COMMENT_STARTS).any():
            return True
        if first.dtype.kind == "S" and any(name) and (first == name[0].encode()).any():
            return True
        empty = np.ones(len(first), bool)
        for part in reversed(parts):
            empty &= _is_empty(part)
            if not empty.any():
                return False
        return True

    def _by_line(self, block: str, span: range) -> _Rows:
        """Go through a block line by line, and give pandas the rows among them."""
        layout, lines = self._layout, block.split("\n")[:-1]
        self.bad.empty += sum(map(is_blank, lines))
        numbers, rows = [], []
        for row in split_rows(lines, layout.separator):
            if row.comment or row.cells == layout.header:  # joined files repeat the names
                continue
            numbers.append(span[row.line - 1])
            cells = layout.align(row.cells, lines[row.line - 1], numbers[-1], self.bad)
            rows.append(_UNIT_SEPARATOR.join([*cells, "1"]).replace("\n", " "))
        if not rows:
            return np.array([]), []
        parts = self._read("\n".join(rows), sep=_UNIT_SEPARATOR, quoting=csv.QUOTE_NONE)[:-1]
        self.failed |= self._wrong_dtypes(parts)
        return np.array(numbers), parts

    def _wrong_dtypes(self, parts: list[np.ndarray]) -> set[int]:
        numeric = {c for c, kinds in enumerate(self._kinds) if kinds} - self.failed
        return {c for c in numeric if parts[c].dtype.kind not in self._kinds[c]}

    def _read(self, block: str, **dialect: Any) -> list[np.ndarray]:
        markers, content = self._notation.markers, block.encode()
        frame = pd.read_csv(
            io.BytesIO(content),
            header=None,
            dtype={column: f"S{width}" for column, width in self._widths.items()},
            decimal=self._notation.mark,
            na_values=[*markers, *map(str.upper, markers), "NaN", "None"],
            keep_default_na=False,
            skip_blank_lines=False,
            low_memory=False,
            **_precision(content, self._notation.mark),
            **dialect,
        )
        parts = [cells.to_numpy() for _, cells in frame.items()]
        widths = {c: width for c, width in self._widths.items() if c < len(parts)}
        for column, width in widths.items():
            parts[column] = parts[column].astype(f"S{width}", copy=False)
            if width < LONGEST_CELL and bytes_of(parts[column])[:, -1].any():
                self._widths[column] = min(2 * width, LONGEST_CELL)  # a cell may have been cut
        return parts if widths.items() <= self._widths.items() else self._read(block, **dialect)
