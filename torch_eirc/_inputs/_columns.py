"""The labels of users' tables: columns are matched by name, and rows are checked by index."""

from typing import Any

import numpy as np

from .._checks import warn

Columns = tuple[str, ...] | None


def columns_of(data: Any) -> Columns:
    """A table's column names, if they can tell its columns apart."""
    if not hasattr(data, "columns") or not hasattr(data, "dtypes"):  # pandas or Polars
        return None
    names = tuple(map(str, data.columns))
    return names if len(set(names)) == len(names) else None


def column_order(name: str, given: Columns, known: Columns) -> list[int] | None:
    """Where each of the `known` columns is among the `given`. `None` means: go by position."""
    if given is None or known is None or given == known:
        return None
    if _unnamed(given):  # they hold whatever order an array had
        return None
    if set(known) <= set(given):
        return [given.index(column) for column in known]
    if len(given) == len(known) and not _unnamed(known):
        warn(
            f"{name}: expected the columns {list(known)}, got {list(given)}, which are read by "
            "position; rename them, or pass an array"
        )
    return None


def in_column_order(name: str, data: Any, known: Columns) -> Any:
    """A table's `known` columns, in their order. Anything else stays as it is."""
    if known is None or (order := column_order(name, columns_of(data), known)) is None:
        return data
    return data[[data.columns[position] for position in order]]


def in_step_order(name: str, data: Any, known: Columns) -> Any:
    """Likewise for one step, which may be a table's row: a Series indexed by the columns."""
    if known is None or getattr(data, "ndim", None) != 1 or index_of(data) is None:
        return in_column_order(name, data, known)
    order = column_order(name, tuple(map(str, data.index)), known)
    return data if order is None else data.iloc[order]


def _unnamed(columns: tuple[str, ...]) -> bool:
    return columns == tuple(map(str, range(len(columns))))


def index_of(data: Any) -> Any:
    return data.index if hasattr(data, "iloc") else None  # pandas, without importing it


def check_rows_pair_up(name: str, index: Any, inputs: Any) -> None:
    """Warn if two pandas indexes would pair other rows than their positions do.

    A shift is no such case: a forecast's targets are the inputs of a later step.
    """
    if index is None or inputs is None or len(index) != len(inputs) or index.equals(inputs):
        return
    if not inputs.is_unique or index.nlevels != inputs.nlevels:
        return
    position = inputs.get_indexer(index)
    shared = position >= 0
    # A plain count may only mean that one index was reset.
    counted = any(type(each).__name__ == "RangeIndex" for each in (index, inputs))
    shifts = np.unique((position - np.arange(len(index)))[shared])
    if len(shifts) > 1 and (shared.all() or not counted):
        warn(
            f"{name}: its index does not line up with that of the inputs, and rows are paired by "
            "position; align them with reindex, or pass an array"
        )
