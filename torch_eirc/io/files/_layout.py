"""Deciding from a sample of lines where a table starts and ends, and what its rows must be."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..time._patterns import kind_of
from ._decoding import Sample
from ._dialect import WHITESPACE, Row, is_blank, split_rows
from ._header import (
    find_names,
    is_units,
    join_names,
    lines_of_periods,
    uncommented,
    with_index_names,
)
from ._schema import Schema, is_summary, sample_rows

_MANY_ROWS = 20  # more than a preamble or a footer has of lines that look like data
_CHANGED = "the layout changes here; split the file, or correct it"


@dataclass
class BadLines:
    """What was met between the plain rows."""

    short: list[int] = field(default_factory=list)
    flagged: list[int] = field(default_factory=list)
    empty: int = 0


@dataclass
class Layout:
    """A table's place in its file.

    Attributes:
        names: One for each column, empty where the file gives none.
        header: The names as the file spells them.
        sample: Some cells of each column.
        spaced: Cells start with spaces.
        needed: How many fields a row must have not to lack a value.
        ruler: Where the cells end in a table that is aligned with spaces.
        trusted: The user named the header, so rows that lack their last fields are expected.
    """

    separator: str
    schema: Schema
    names: list[str]
    header: list[str]
    sample: list[list[str]]
    spaced: bool
    needed: int
    ruler: list[int]
    first_line: int
    last_line: int
    empty_rows: int
    trusted: bool

    def align(self, cells: list[str], text: str, line: int, bad: BadLines) -> list[str]:
        """Give a row the table's width, refusing where values could land in the wrong column."""
        width, count = len(self.names), len(cells)
        if count == width:
            return cells
        spaced = self.separator == WHITESPACE
        surplus = [cell for cell in cells[width:] if cell]
        if surplus and self._are_flags(surplus, cells[width - 1]):
            bad.flagged.append(line)
            return cells[:width]
        if spaced and count < width:
            placed = dict(zip(_cell_ends(text), cells, strict=False))
            if len(placed) == count and set(placed) <= set(self.ruler):
                return [placed.get(end, "") for end in self.ruler]
        if surplus or (spaced and count < width):
            commas = self.separator == ","
            cause = "quote numbers that hold commas" if commas else "fill or mark each gap"
            raise ValueError(
                f"line {line} has {count} fields where {width} are expected; {cause}, "
                "or pass separator=CHARACTER or header=LINE"
            )
        if count < self.needed:
            bad.short.append(line)
        return cells[:width] + [""] * (width - count)

    def _are_flags(self, surplus: list[str], last: str) -> bool:
        """Words after a row's last number cannot have moved any value."""
        words = all(kind_of(cell) == "text" and not re.search(r"\d", cell) for cell in surplus)
        last_kind = self.schema.kinds[len(self.names) - 1 : len(self.names)]
        ends_with_number = last_kind in (["number"], ["missing"])
        return words and ends_with_number and self.schema.kind(last) != "text"

    def describe(self, bad: BadLines, lines: np.ndarray) -> list[str]:
        notes = []
        if short := bad.short:
            to_the_end = _MANY_ROWS < len(short) < len(lines) and lines[-len(short)] == short[0]
            if to_the_end and not self.trusted:
                raise ValueError(
                    f"from line {short[0]} on, every row has too few fields; split the file, or "
                    "pass header=LINE if it is just their last columns that are missing"
                )
            notes.append(
                f"{len(short)} row(s), first on line {short[0]}, have too few fields; "
                "their last columns count as missing"
            )
        if bad.flagged:
            notes.append(
                f"dropped the words after {len(bad.flagged)} row(s), first on line "
                f"{bad.flagged[0]}, as flags"
            )
        return notes


def find_layout(
    sample: Sample,
    separator: str,
    header: Sequence[int] | None,
    markers: frozenset[str],
    notes: list[str],
) -> Layout:
    """Find the table; `header` holds the lines of its names, if the user told them."""
    everything = list(split_rows(sample.lines, separator))
    rows = [row for row in everything if not row.comment]
    trusted = header is not None
    periods = lines_of_periods(rows)
    if header is None and periods:
        header = periods
    rows = [row for row in rows if row.line > max(header or [0])]
    schema = Schema(rows, markers, separator)
    start = next((i for i, row in enumerate(rows) if schema.matches(row)), None)
    if start is None:
        raise ValueError("found no row whose values are all numbers; check separator=CHARACTER")
    while start and schema.fits(rows[start - 1]):
        start -= 1

    names: list[str] = []
    if header:
        named = [uncommented(row) for row in everything if row.line in header]
        if len(named) < len(header):
            raise ValueError(f"header={max(header)} names an empty line; lines count from 1")
        names = join_names(named)
        if periods and separator != "," and len(names) + 1 == schema.width:
            names.insert(0, "")
        start = int(start > 0 and bool(is_units(rows[0]) or with_index_names(names, rows[0])))
    elif rows[start].line > sample.head:
        raise ValueError(
            f"the first {sample.head} lines are unlike the rest, which starts with "
            f"{sample.lines[rows[start].line - 1][:60]!r}; pass header=LINE, or split the file"
        )
    elif header is None:
        _check_preamble(rows[:start], rows[start], notes)
        above = [row for row in everything if row.line < rows[start].line]
        names, first = find_names(above, rows[start:], schema, separator, sample.lines, notes)
        start = next(i for i, row in enumerate(rows) if row.line >= first)
    elif start:
        notes.append(f"skipped what stands above line {rows[start].line}")

    body, spelled = [row for row in rows[start:] if row.cells != names], names
    if start and (completed := with_index_names(names, rows[start - 1])):
        names = completed
    body, last_line = _without_footer(body, schema, sample, bool(periods), notes)
    if len(body) + bool(names) < 2:
        raise ValueError("found no rows of numbers below the first line")
    first_line, width = body[0].line, len(names) or schema.width
    top = max((row.line for row in everything if row.line < first_line), default=0)
    padded = [(row.cells + [""] * width)[:width] for row in sample_rows(body)]
    full = next((sample.lines[row.line - 1] for row in body if len(row.cells) == width), "")
    ruler = _cell_ends(full) if "  " in full else []
    numeric = [column for column, cell in enumerate(body[0].cells) if kind_of(cell) == "number"]
    below_names = sample.lines[top : first_line - 1] if names else []
    return Layout(
        separator,
        schema,
        names=[" ".join(unicodedata.normalize("NFC", n).split()) for n in names] or [""] * width,
        header=spelled,
        sample=[list(cells) for cells in zip(*padded, strict=True)],
        spaced=full.startswith(" ") or f"{separator} " in full,
        needed=min(width, max(schema.used[-1:] + numeric) + 1),
        ruler=ruler if len(ruler) == width else [],
        first_line=first_line,
        last_line=last_line,
        empty_rows=sum(map(is_blank, below_names)),
        trusted=trusted,
    )


def _cell_ends(line: str) -> list[int]:
    return [match.end() for match in re.finditer(r"\S+", line)]


def _looks_like_data(row: Row) -> bool:
    """Tell a row of numbers in any layout from prose."""
    text = "".join(row.cells)
    digits = sum(map(str.isdigit, text))
    return digits > max(sum(map(str.isalpha, text)), 1) and not is_summary(row)


def _is_unsplit(row: Row) -> bool:
    """Recognise numbers with another separator between them."""
    texts = (cell for cell in row.cells if kind_of(cell) == "text")
    return any(re.search(r"\d ?[,;|\t] ?-?\d", cell) for cell in texts)


def _check_preamble(above: list[Row], first: Row, notes: list[str]) -> None:
    skipped = list(filter(_looks_like_data, above))
    if len(skipped) > _MANY_ROWS and skipped[-1] is above[-1]:
        raise ValueError(f"line {first.line}: {_CHANGED}")
    if len(skipped) > _MANY_ROWS or (len(skipped) > 2 and skipped[-1] is above[-1]):
        notes.append(f"skipped {len(skipped)} rows of another layout above line {first.line}")


def _without_footer(
    rows: list[Row], schema: Schema, sample: Sample, wide: bool, notes: list[str]
) -> tuple[list[Row], int]:
    """Return the rows of data, and the last line of the file that may hold one."""

    def belongs(row: Row) -> bool:
        """Below the data, "1.2M" is no name, and a label with gaps is no footnote."""
        kinds = set(map(kind_of, schema.values(row.cells)))
        complete = len(row.cells) == schema.width and (wide or not is_summary(row))
        labelled = wide and sum(map(bool, row.cells)) > 1
        valued = kinds <= {"number", "missing"} and ("number" in kinds or labelled)
        return schema.fits(row) or (schema.date is None and complete and valued)

    end = len(rows)
    while end and not belongs(rows[end - 1]):
        end -= 1
    last_line = sample.line_in_tail(rows[end - 1].line) if end else 0
    if last_line is None:
        return rows[:end], sample.total  # too much for a footer: the parser will find the line
    footer = rows[end:]
    lost = list(filter(_looks_like_data, footer))
    follows = bool(lost) and lost[:3] == footer[: len(lost[:3])]
    if end and (len(lost) > _MANY_ROWS or (follows and (len(lost) > 2 or _is_unsplit(lost[0])))):
        raise ValueError(f"line {sample.line_in_tail(lost[0].line)}: {_CHANGED}")
    for row in footer:
        numbers = re.search(r"\d", "".join(schema.values(row.cells))) and not is_summary(row)
        if schema.date is None or numbers or row in lost:
            line, text = sample.line_in_tail(row.line), " ".join(row.cells).strip()[:60]
            notes.append(f"skipped line {line} ({text!r}) and what follows it as a footer")
            break
    return rows[:end], last_line
