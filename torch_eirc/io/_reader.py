"""`read_series`: a time series from a file, as people really save them."""

import os
import warnings
from pathlib import Path
from typing import IO, Literal

import numpy as np
import pandas as pd

from ._missing import describe_missing, describe_sentinels, with_absent_rows
from ._options import Columns, Header, Missing, ReadOptions, as_list, positions_of
from ._panel import Panel, read_panel
from .columns._ids import tolerated_repeats
from .columns._table import Table
from .files._decoding import Text
from .files._dialect import choose_separator
from .files._layout import find_layout
from .files._parse import parse_table
from .files._source import load_array, load_parquet, open_data, workbook_as_text
from .time._calendar import Calendar, format_stamps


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
    header: Header | None = None,
    insert_gaps: bool = False,
    series: Columns | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a text table, a workbook, Parquet or `.npy`, packed or not, of up to 2 GB.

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
        header: The line or lines with the column names, counted from 1, or False for none.
        insert_gaps: Add a row of NaN for each time stamp that the file skips.
        series: The id of the series to return, where a file stacks several or has one in each row.
        sheet: The sheet of a workbook, or the file in a zip archive. By default the largest,
            with a warning; an archive's metadata files are passed over.

    Returns:
        Float64 columns, oldest row first, indexed by time if the file tells it. Missing values
        are NaN. A column without a name is called by its position: "0", "1" and so on.
    """
    options = ReadOptions(
        missing, time, date_format, decimal, separator, encoding, header, series, sheet
    )
    notes: list[str] = []
    (frame,) = read_all_series(path, columns, options, notes, one=True)[0].values()
    notes += describe_sentinels(frame) + describe_missing(frame)
    calendar = Calendar(frame.index if frame.index.is_unique else frame.index.unique())
    remedy = "; insert_gaps=True adds them as NaN" if calendar.absent and not insert_gaps else ""
    notes += [note + remedy for note in calendar.describe_spacing()]
    if insert_gaps:
        if frame.index.has_duplicates:
            raise ValueError(f"{path}: insert_gaps needs distinct time stamps, but some repeat")
        frame = with_absent_rows(frame, calendar)
    for note in dict.fromkeys(notes):
        warnings.warn(f"{Path(path).name}: {note}", stacklevel=2)
    return frame


def read_all_series(
    path: str | os.PathLike[str],
    columns: Columns | None,
    options: ReadOptions,
    notes: list[str],
    one: bool = False,
) -> tuple[dict[str | None, pd.DataFrame], dict[str, str]]:
    """Return the series that `options.series` names, or else all, by id in the file's order.

    With `one`, several are an error. A file's only series has the id None if no column names it.
    The second result says what is wrong with those that could not be read.
    """
    frames: dict[str | None, pd.DataFrame] = {}
    failures: dict[str, str] = {}
    try:
        wanted = [str(label) for label in as_list(options.series)]
        chosen = list(_read(Path(path), columns, options, notes).each(wanted, one))
        for name, frame in chosen:
            prefix, own = f"series {name!r}: " if len(chosen) > 1 else "", list[str]()
            try:
                frames[name] = _in_time_order(frame, own)
            except ValueError as error:
                if len(failures) == len(chosen) - 1:
                    raise ValueError(f"{prefix}{error}") from None
                failures[str(name)] = str(error)
            notes += [prefix + note for note in own]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        raise MemoryError(
            f"{path}: not enough memory to read the file{detail}; "
            "cut it down, or close other programs"
        ) from None
    return frames, failures


def _read(path: Path, columns: Columns | None, options: ReadOptions, notes: list[str]) -> Panel:
    with open_data(path, options.sheet, notes) as (file, kind):
        if kind == "npy":
            panel = Panel(_read_array(file, columns, options, notes))
        else:
            panel = read_panel(_read_table(file, kind, options, notes), columns, options, notes)
    panel.frame = _masked(panel.frame, options.codes, notes)
    return panel


def _read_table(file: IO[bytes], kind: str, options: ReadOptions, notes: list[str]) -> Table:
    if kind == "parquet":
        return Table.from_frame(load_parquet(file), options.markers, options.decimal)
    separator, encoding = options.separator, options.encoding
    if kind != "text":
        file = workbook_as_text(file, kind, options.sheet, notes)
        separator, encoding = "\t", "utf-8"
    text = Text(file, encoding, notes)
    sample = text.sample(skipped=max(options.header_lines or [0]))
    separator = separator or choose_separator(sample.lines, options.decimal)
    layout = find_layout(sample, separator, options.header_lines, options.markers, notes)
    return parse_table(text, layout, options.markers, options.decimal, notes)


def _read_array(
    file: IO[bytes], columns: Columns | None, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    array = load_array(file)
    if array.shape[1] > max(len(array), 10_000):
        raise ValueError(f"expected shape (steps, columns), got {array.shape}; transpose it")
    if array.shape[1] > len(array):
        notes.append(f"the shape {array.shape} has more columns than steps; is it transposed?")
    names = [str(column) for column in range(array.shape[1])]
    frame = pd.DataFrame(array, columns=names)
    if options.time is not None and options.time is not False:
        frame = frame.set_index(names[positions_of(options.time, names, "time")[0]])
        if not np.isfinite(frame.index).all():
            raise ValueError("the time column has missing values; fill them in")
    if columns is None:
        return frame
    return frame.reindex(columns=[names[i] for i in positions_of(columns, names, "columns")])


def _masked(frame: pd.DataFrame, codes: list[float], notes: list[str]) -> pd.DataFrame:
    """Put NaN for infinities and for the codes, copying only the columns that have any."""
    with np.errstate(over="ignore"):  # a code that went through float32 differs slightly
        codes = [*codes, *np.array(codes, np.float32).tolist()]
    infinite = 0
    for name in frame:
        values = frame[name].to_numpy()
        infinite += int(np.count_nonzero(np.isinf(values)))
        if (lost := np.isin(values, [np.inf, -np.inf, *codes])).any():
            frame[name] = np.where(lost, np.nan, values)
    if infinite:
        notes.append(f"{infinite} infinite value(s) count as missing")
    return frame


def _in_time_order(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    if not frame.index.is_unique:
        repeats = frame.index[frame.index.duplicated()]
        problem = f"{len(repeats)} time stamp(s) repeat, first {format_stamps(repeats[:1])[0]}"
        if len(repeats) > tolerated_repeats(len(frame)):
            raise ValueError(
                f"{problem}, and no column tells several series apart; name all the columns "
                "of the time stamp with time=COLUMN, or pass time=False if the rows are "
                "consecutive steps of one series"
            )
        notes.append(problem)
    if frame.index.is_monotonic_increasing:
        return frame
    if frame.index.is_monotonic_decreasing:
        return frame.iloc[::-1].copy()
    notes.append("the rows were not in time order and have been sorted; time=False keeps them")
    return frame.sort_index(kind="stable")
