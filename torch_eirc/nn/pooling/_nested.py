"""Nested tables, as sktime has them: a row for each sequence, and a whole channel in each cell."""

from typing import Any

import numpy as np

from ..._inputs._arrays import on_cpu
from ..._inputs._columns import Columns, in_column_order, index_of


def is_nested(data: Any) -> bool:
    """Whether `data` is a table, or a 2-D array of objects, with a sequence in its first row."""
    is_table = hasattr(data, "iloc") or (isinstance(data, np.ndarray) and data.dtype == object)
    if not is_table or data.ndim != 2 or not len(data):
        return False
    first = np.asarray(data[:1] if isinstance(data, np.ndarray) else data.iloc[:1])[0]
    return first.dtype == object and any(map(_has_steps, first))


def unnested(name: str, data: Any, columns: Columns = None) -> Any:
    """A nested table's `columns` as a list of (T, F) sequences. Other data stays as it is."""
    if not is_nested(data):
        return data
    data, sequences = in_column_order(name, data, columns), []
    for number, cells in enumerate(np.asarray(data)):
        channels = [on_cpu(f"{name}[{number}]", cell).numpy() for cell in cells]
        shapes = [channel.shape for channel in channels]
        if len(set(shapes)) > 1 or len(shapes[0]) != 1:
            raise ValueError(
                f"{name}[{number}]: expected an equally long series in each column, got the shapes "
                f"{shapes}; resample the channels to the same steps, and drop other columns"
            )
        values = np.stack(channels, 1)
        if hasattr(data, "columns"):  # a table again, whose names and order of time are checked
            values = type(data)(values, index=index_of(cells[0]), columns=data.columns)
        sequences.append(values)
    return sequences


def _has_steps(cell: Any) -> bool:
    return isinstance(cell, (list, tuple)) or getattr(cell, "ndim", 0) > 0
