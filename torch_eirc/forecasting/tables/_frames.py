"""The series in a user's array, Series or DataFrame."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs._arrays import lists_sequences, on_cpu
from ...io._missing import likely_sentinels
from ...io.columns._cells import first_rows, rows_by_code
from ...io.columns._vocabulary import listing, names_a_label, words_of
from ...io.time import indexed_by_time
from ._files import choose_column
from ._log import Log, with_progress
from ._series import Series, on_calendar

ID_NAME = "series"
_VALUE_NAMES = ("y", "target", "value", "values")
_SLIPS = 0.05  # the share of repeated time stamps that needs no id to explain it


@dataclass(frozen=True)
class Collection:
    """Each series by its id, unchecked. A lone one has the id None.

    Attributes:
        id_types: The dtype of each column that makes up an id, by name. None leaves it to pandas.
    """

    series: dict[Hashable, Any]
    id_types: dict[Hashable, Any]

    def checked(self, log: Log) -> list[Series]:
        """Those that can be forecast. Of the others, the `log` gets the reason and no notes."""
        found, shared = [], dict[Hashable, Any]()
        for label, data in with_progress(self.series.items(), "Reading series"):
            with log.series(label) as notes:
                own: list[str] = []
                found.append(_prepared(data, label, own, shared))
                notes += own
        return found


def collect(data: Any, notes: list[str]) -> Collection:
    """Tell apart the series that `data` holds."""
    if hasattr(data, "to_pandas"):  # Polars, Arrow, xarray
        data = data.to_pandas()
    if isinstance(data, pd.Series) and isinstance(data.index, pd.MultiIndex):
        data = data.to_frame("value" if data.name is None else data.name)
    if isinstance(data, pd.Series):
        return Collection({None: data}, {})
    if isinstance(data, pd.DataFrame):
        return _from_frame(data, notes)
    if isinstance(data, Mapping):
        return Collection(dict(data), {ID_NAME: None})
    if lists_sequences("data", data, None):
        return Collection(dict(enumerate(data)), {ID_NAME: None})
    array = on_cpu("data", data).double().numpy()
    if array.ndim not in (1, 2):
        raise ValueError(f"data: expected shape (steps,) or (steps, series), got {array.shape}")
    if array.ndim == 2 and array.shape[1] > len(array):
        notes.append(
            f"read the shape {array.shape} as {array.shape[1]} series of {len(array)} steps; "
            "if each row is a series, transpose it"
        )
    return _from_columns(pd.DataFrame(array))


def _from_columns(frame: pd.DataFrame) -> Collection:
    if frame.shape[1] == 1:
        return Collection({None: frame.iloc[:, 0]}, {})
    return Collection(dict(frame.items()), {ID_NAME: None})


def _from_frame(frame: pd.DataFrame, notes: list[str]) -> Collection:
    if frame.columns.has_duplicates:
        twice = list(map(str, frame.columns[frame.columns.duplicated()]))
        raise ValueError(f"data: the column name(s) {listing(twice)} repeat; rename them")
    if frame.empty:
        raise ValueError(f"data: expected a table with values, got one of shape {frame.shape}")
    frame = frame.set_axis(frame.columns.to_flat_index(), axis=1)
    if isinstance(frame.index, pd.MultiIndex) or names_a_label(str(frame.index.name)):
        frame = frame.reset_index()
    follows_convention = "y" in frame and "ds" in [*frame, frame.index.name]
    frame, dated = indexed_by_time(frame)
    ids = _id_columns(frame, dated)

    numeric = [name for name in frame if name not in ids and _holds_numbers(frame[name])]
    if not numeric:
        raise ValueError(f"data: found no column of numbers among {listing(list(map(str, frame)))}")
    if ids or follows_convention:
        numeric = [_value_column(frame, numeric, notes)]
    if unused := [str(name) for name in frame if name not in ids + numeric]:
        notes.append(f"left out the column(s) {listing(unused)}")
    if not ids:
        return _from_columns(frame[numeric])
    groups = _groups(frame, ids, numeric[0], numbered=not dated)
    return Collection(dict(groups), {name: frame[name].dtype for name in ids})


def _groups(
    frame: pd.DataFrame, ids: list[Hashable], column: Hashable, numbered: bool
) -> Iterator[tuple[Hashable, pd.Series]]:
    if lacking := int(frame[ids].isna().any(axis=1).sum()):
        raise ValueError(f"data: {lacking} row(s) have no {ids[0]!r}; fill them in or drop them")
    keys = frame[ids].reset_index(drop=True)
    codes = keys.groupby(ids, sort=False, observed=True).ngroup().to_numpy()
    labels, all_values = keys.iloc[first_rows(codes)], frame[column]
    for parts, rows in zip(labels.itertuples(False, None), rows_by_code(codes), strict=True):
        label, values = parts if len(parts) > 1 else parts[0], all_values.iloc[rows]
        yield label, values.reset_index(drop=True) if numbered else values


def _holds_numbers(column: pd.Series) -> bool:
    """Numbers as text count, so that one bad cell is reported and its column is not just lost."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "biuf"
    return bool(pd.to_numeric(column.dropna().astype(object), errors="coerce").notna().mean() > 0.5)


def _value_column(frame: pd.DataFrame, numeric: list[Hashable], notes: list[str]) -> Hashable:
    named = [name for word in _VALUE_NAMES for name in numeric if str(name).lower() == word]
    if named or len(numeric) == 1:
        return (named or numeric)[0]
    numbers = frame[numeric].apply(pd.to_numeric, errors="coerce").astype(float).rename(columns=str)
    chosen = choose_column(numbers, None, [])
    notes.append(f"forecasting the column {chosen!r}; to choose another, name it 'y'")
    return numeric[numbers.columns.get_loc(chosen)]


def _id_columns(frame: pd.DataFrame, dated: bool) -> list[Hashable]:
    """The columns that say whose row it is: by their names, and by the time stamps they explain."""
    if "unique_id" in frame:
        return ["unique_id"]
    labels = [name for name in frame if _could_label(frame[name])]
    text = [name for name in labels if frame[name].dtype.kind == "O"]
    named = [name for name in labels if names_a_label(str(name))]
    if not dated or frame.index.is_unique:
        # Counts called "store_1" or "series A" are values.
        called_id = [name for name in named if name in text or words_of(str(name)).endswith("id")]
        return called_id if len(called_id) < frame.shape[1] else []

    def repeats(names: list[Hashable]) -> int:
        keys = pd.MultiIndex.from_arrays([frame.index, *map(frame.get, names)])
        return int(keys.duplicated().sum())

    ids: list[Hashable] = []
    left = repeats([])
    unnamed = [name for name in labels if name != frame.columns[-1]]  # values mostly come last
    for name in dict.fromkeys(named + text + unnamed):
        is_slip = left <= _SLIPS * len(frame) and name not in named
        if not is_slip and str(name) not in _VALUE_NAMES and (now := repeats([*ids, name])) < left:
            ids, left = [*ids, name], now
    return ids if len(ids) < frame.shape[1] else []


def _could_label(column: pd.Series) -> bool:
    """Text, or whole numbers, that mostly repeat."""
    if column.dtype.kind not in "Oiuf" or column.nunique() > len(column) / 2:
        return False
    return column.dtype.kind != "f" or bool((column.dropna() % 1 == 0).all())


def _prepared(data: Any, label: Hashable, notes: list[str], shared: dict[Hashable, Any]) -> Series:
    if isinstance(data, pd.DataFrame) and data.shape[1] == 1:
        data = data.iloc[:, 0]
    if isinstance(data, pd.Series) and isinstance(data.index, pd.MultiIndex):
        data = _only_series(data, notes)
    values = _numbers(data)
    if infinite := int(np.isinf(values).sum()):
        notes.append(f"{infinite} infinite value(s) count as missing")
        values = np.where(np.isinf(values), np.nan, values)
    for code in likely_sentinels(values) if len(values) else []:
        notes.append(f"{code:.10g} looks like a marker for missing data; if it is, make it NaN")
    series = pd.Series(values, data.index if isinstance(data, pd.Series) else None)
    if isinstance(data, pd.Series):
        series.attrs = data.attrs
    return on_calendar(series, notes, label, shared, from_file=False)


def _only_series(data: pd.Series, notes: list[str]) -> pd.Series:
    """The series under an index of several levels, such as year and month."""
    with suppress(ValueError):
        (series,) = _from_frame(data.to_frame("value"), notes).series.values()
        return series
    raise ValueError(
        "the levels of its index are not the time of one series; name them 'year', 'month' and "
        "so on, or give each series an entry of its own"
    )


def _numbers(data: Any) -> np.ndarray:
    if isinstance(data, pd.Series) and data.dtype.kind == "O":
        numbers = pd.to_numeric(data.astype(object), errors="coerce")
        if len(words := data[numbers.isna().to_numpy() & data.notna().to_numpy()]):
            raise ValueError(f"expected numbers, got {words.iloc[0]!r}; make it NaN if it is a gap")
        data = numbers
    values = on_cpu("values", data).double().numpy()
    if values.ndim != 1 and values.shape[1:] != (1,):
        raise ValueError(f"expected a series of shape (steps,), got {values.shape}")
    return values.reshape(-1)
