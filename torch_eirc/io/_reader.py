"""`read_series`: a time series from a file, as people really save them."""

import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from . import _gaps as gaps
from ._index import IndexReader
from ._numbers import MARKERS, NumberReader
from ._split import WHITESPACE, choose_separator
from ._table import Table, find_table
from ._text import NPY_MAGIC, decode_lines, load_array, read_bytes
from ._timeline import Timeline, format_stamps

Columns = str | int | Sequence[str | int]
Missing = float | str | Sequence[float | str]


def read_series(
    path: str | os.PathLike[str],
    columns: Columns | None = None,
    missing: Missing | None = None,
    *,
    time: Columns | Literal[False] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header: int | Literal[False] | None = None,
    insert_gaps: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace-separated or `.npy` file of up to 50 MB.

    The layout is detected. Where a file can be read in two ways, the error names the option
    that settles it. Gaps, likely sentinels such as -999, and guesses are reported as warnings.

    Args:
        path: The file.
        columns: Names, or positions among the file's columns from 0, of the columns to return.
            By default, every column of numbers that is not part of the time stamp.
        missing: Numbers or words that mark a missing value, besides empty cells, NA and the like.
        time: The column or columns that hold the time stamp; False numbers the rows instead.
        date_format: A `strptime` format, such as "%d/%m/%Y".
        decimal: The decimal mark, "." or ",".
        separator: The character between cells; " " stands for any run of spaces and tabs.
        encoding: The text encoding, such as "shift_jis".
        header: The line that holds the column names, counted from 1, or False if none does.
        insert_gaps: Add a row of NaN for each time stamp that the file skips.

    Returns:
        Float64 columns, oldest row first, indexed by time if the file tells it. Missing values
        are NaN. A column without a name is called by its position: "0", "1" and so on.
    """
    options = ReadOptions(missing, time, date_format, decimal, separator, encoding, header)
    notes: list[str] = []
    frame = read_frame(path, columns, options, notes)
    notes += gaps.describe_sentinels(frame) + gaps.describe_missing(frame)
    timeline = Timeline(frame.index.unique())
    remedy = "; insert_gaps=True adds them as NaN" if timeline.absent and not insert_gaps else ""
    notes += [note + remedy for note in gaps.describe_spacing(timeline)]
    if insert_gaps:
        if frame.index.has_duplicates:
            raise ValueError(f"{path}: insert_gaps needs distinct time stamps, but some repeat")
        frame = gaps.with_absent_rows(frame, timeline)
    for note in notes:
        warnings.warn(f"{Path(path).name}: {note}", stacklevel=2)
    return frame


@dataclass
class ReadOptions:
    """How to read a file; `read_series` describes the fields."""

    missing: Missing | None = None
    time: Columns | Literal[False] | None = None
    date_format: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header: int | Literal[False] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", got {self.decimal!r}')
        spelled = {"\\t": "\t", "tab": "\t", "space": WHITESPACE, r"\s+": WHITESPACE}
        self.separator = spelled.get(self.separator or "", self.separator)
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(f"separator must be one character, got {self.separator!r}")
        header = self.header
        if not (header is None or header is False or (type(header) is int and header >= 1)):
            raise ValueError(f"header must be a line number from 1, or False, got {header!r}")
        if not all(isinstance(marker, str | Real) for marker in _as_list(self.missing)):
            raise ValueError(f"missing must hold numbers or strings, got {self.missing!r}")


def read_frame(
    path: str | os.PathLike[str], columns: Columns | None, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Return the file's series in time order, adding to `notes` what had to be guessed."""
    try:
        content = read_bytes(Path(path))
        if not content.strip():
            raise ValueError("the file is empty")
        if content.startswith(NPY_MAGIC) or Path(path).suffix.lower() == ".npy":
            frame = _read_array(content, columns, options, notes)
        else:
            frame = _read_text(content, columns, options, notes)
        return _in_time_order(_mask(frame, options.missing, notes), notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_array(
    content: bytes, columns: Columns | None, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    array = load_array(content)
    if array.shape[1] > max(len(array), 10_000):
        raise ValueError(f"expected shape (steps, columns), got {array.shape}; transpose it")
    if array.shape[1] > len(array):
        notes.append(f"the shape {array.shape} has more columns than steps; is it transposed?")
    names = [str(column) for column in range(array.shape[1])]
    frame = pd.DataFrame(array, columns=names)
    if options.time is not None and options.time is not False:
        frame = frame.set_index(names[_positions(options.time, names, "time")[0]])
        if not np.isfinite(frame.index).all():
            raise ValueError("the time column has missing values; fill them in")
    if columns is None:
        return frame
    return frame.reindex(columns=[names[i] for i in _positions(columns, names, "columns")])


def _read_text(
    content: bytes, columns: Columns | None, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    lines = decode_lines(content, options.encoding, notes)
    separator = options.separator or choose_separator(lines, options.decimal)
    words = [word for word in _as_list(options.missing) if isinstance(word, str)]
    markers = MARKERS | {word.strip().casefold() for word in words if _as_number(word) is None}
    table = find_table(lines, separator, options.header, markers, notes)
    names = _distinct(table.names)

    index, used = None, []
    if options.time is not False:
        dated = _without_blank_rows(table, markers)
        numbers = NumberReader(dated.columns, dated.lines, markers, options.decimal, separator)
        reader = IndexReader(dated, numbers, options.date_format, notes)
        chosen = None if options.time is None else _positions(options.time, names, "time")
        index, used = reader.read(chosen), reader.used
    if index is None:
        numbers = NumberReader(table.columns, table.lines, markers, options.decimal, separator)
        if table.empty_rows:
            notes.append(
                f"skipped {table.empty_rows} empty row(s) inside the data; "
                "if they are gaps, write NA in them"
            )
    if columns is None:
        wanted = _numeric_columns(table, names, numbers, used, notes)
    else:
        wanted = _positions(columns, names, "columns")
        wanted = [column for column in wanted if column not in used or numbers.is_numeric(column)]
        if not wanted:
            raise ValueError(f"{columns!r} holds the time; name the values with columns=NAME")
    try:
        return pd.DataFrame({names[i]: numbers.read(i, names[i]) for i in wanted}, index=index)
    except ValueError as error:
        way_round = " (columns=NAME reads only the one you need)" if len(wanted) > 1 else ""
        raise ValueError(f"{error}{way_round}") from None


def _without_blank_rows(table: Table, markers: frozenset[str]) -> Table:
    """Leave out rows of markers alone: with no time stamp they have no place in a dated series."""
    blank = {row for row, cell in enumerate(table.columns[0]) if cell.casefold() in markers}
    for cells in table.columns[1:]:
        blank = {row for row in blank if cells[row].casefold() in markers}
    if not blank:
        return table
    keep = [row for row in range(len(table.lines)) if row not in blank]
    columns = [tuple(cells[row] for row in keep) for cells in table.columns]
    return Table(table.names, columns, [table.lines[row] for row in keep], table.empty_rows)


def _numeric_columns(
    table: Table, names: list[str], numbers: NumberReader, used: list[int], notes: list[str]
) -> list[int]:
    others = [column for column in range(len(names)) if column not in used]
    if others[:1] == [0] and not table.names[0] and any(table.names):
        labels = table.columns[0]
        if used and all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels):
            others.pop(0)  # the row numbers that pandas and R write
    numeric = [column for column in others if numbers.is_numeric(column)]
    left_out = [
        repr(names[column])
        for column in others
        if column not in numeric and (table.names[column] or numbers.filled(column))
    ]
    if not numeric:
        raise ValueError(
            "found no column of numbers besides the time; check separator=CHARACTER, name the "
            "words that mark gaps with missing=WORD, or pass time=False"
        )
    if left_out:
        notes.append(f"left out columns that are empty or mostly text: {gaps.listing(left_out)}")
    return numeric


def _distinct(names: list[str]) -> list[str]:
    taken: dict[str, None] = {}
    given = set(names)
    for position, name in enumerate(names):
        candidate, copy = name or str(position), 0
        while candidate in taken or (candidate != name and candidate in given):
            copy += 1
            candidate = f"{name or position}.{copy}"
        taken[candidate] = None
    return list(taken)


def _positions(wanted: Columns, names: list[str], option: str) -> list[int]:
    """Find columns by name, forgiving case and spacing, or by position."""

    def loose(name: str) -> str:
        return "".join(unicodedata.normalize("NFKC", name).casefold().split())

    positions = []
    for key in _as_list(wanted):
        if isinstance(key, str):
            matches = [i for i, name in enumerate(names) if name == key]
            matches = matches or [i for i, name in enumerate(names) if loose(name) == loose(key)]
        else:
            is_position = isinstance(key, Integral) and not isinstance(key, bool)
            matches = [i for i in range(len(names)) if is_position and key in (i, i - len(names))]
        if len(matches) != 1:
            known = gaps.listing([repr(name) for name in names], 30)
            raise ValueError(f"no column {key!r} for {option}=...; the file has {known}")
        positions += matches
    if not positions:
        raise ValueError(f"{option} is empty; name a column, or pass None")
    return positions


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]


def _as_number(marker: float | str) -> float | None:
    if not isinstance(marker, str):
        return float(marker)
    plain = re.fullmatch(r"\s*[-+]?\d*[.,]?\d+([eE][-+]?\d+)?\s*", marker)
    return float(marker.replace(",", ".")) if plain else None


def _mask(frame: pd.DataFrame, missing: Missing | None, notes: list[str]) -> pd.DataFrame:
    values = frame.to_numpy(np.float64, copy=True)
    if infinite := int(np.isinf(values).sum()):
        notes.append(f"{infinite} infinite value(s) count as missing")
        values[np.isinf(values)] = np.nan
    for code in map(_as_number, _as_list(missing)):
        if code is not None:
            with np.errstate(over="ignore"):  # a code that went through float32 differs slightly
                values[(values == code) | (values == float(np.float32(code)))] = np.nan
    return pd.DataFrame(values, frame.index, frame.columns)


def _in_time_order(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    repeats = frame.index[frame.index.duplicated()]
    if len(repeats):
        problem = f"{len(repeats)} time stamp(s) repeat, first {format_stamps(repeats[:1])[0]}"
        if len(repeats) > max(2, 0.05 * len(frame)):
            raise ValueError(
                f"{problem}; if the file holds several series, give each its own column; "
                "otherwise pass time=COLUMN, or time=False to take the rows as they come"
            )
        notes.append(problem)
    if frame.index.is_monotonic_increasing:
        return frame
    if frame.index.is_monotonic_decreasing:
        return frame.iloc[::-1].copy()
    notes.append("the rows were not in time order and have been sorted; time=False keeps them")
    return frame.sort_index(kind="stable")
