"""The one door for users' containers: tensors, arrays, lists and pandas objects become tensors."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_device, warn, within
from ._columns import Columns, in_step_order

_VIEWABLE = {torch.float32, torch.float64, np.dtype(np.float32), np.dtype(np.float64)}
_SHORT = 8  # an axis below this length passes for channels or sequences, and hardly for time


def as_tensor(name: str, data: Any, device: torch.device | None = None) -> Tensor:
    """Accept a tensor on `device`, or put any other real numbers there. `None` is any device."""
    of_tensors = _is_list(data) and all(isinstance(part, Tensor) for part in data)
    if of_tensors and len({part.shape for part in data}) == 1:
        data = torch.stack(list(data)).to(device)
    if not isinstance(data, Tensor):
        array = _as_array(name, data)
        if device is not None and device.type == "mps" and array.dtype == np.float64:
            array = array.astype(np.float32)
        # torch refuses negative strides and warns about read-only memory.
        array = array.copy() if min(array.strides, default=0) < 0 else array
        data = torch.from_numpy(np.require(array, requirements=["C", "W"])).to(device)
    if data.is_complex():
        raise ValueError(f"{name}: expected real numbers, got {data.dtype}; split the parts")
    if device is not None:
        check_device(name, data, device)
    return data


def as_step(
    name: str,
    data: Any,
    width: int,
    columns: Callable[[], Columns],
    lead: tuple[int, ...] | None = None,
) -> Any:
    """One step, ([B,] width), as an array; as a tensor only if it is one that NumPy cannot view.

    A row of a table is put in the order of `columns()`. A `width` of 1 may be left out of one
    number, or of data whose `lead`, the shape before it, is known.
    """
    values: Any
    if type(data) is Tensor and data.is_cpu and data.dtype in _VIEWABLE:
        values = (data.detach() if data.requires_grad else data).numpy()
    elif type(data) is np.ndarray and data.dtype in _VIEWABLE:
        values = data
    elif isinstance(data, Tensor):
        values = as_tensor(name, data).detach()
    else:
        values = _as_array(name, in_step_order(name, data, columns()))
    shape = values.shape
    if width == 1 and shape == (lead or ()):
        return values[..., None]
    if shape == (width,) and not lead:
        return values
    if len(shape) == 2 and shape[0] and shape == (*(shape[:1] if lead is None else lead), width):
        return values
    expected = f"({width},) or (B, {width})" if lead is None else (*lead, width)
    raise ValueError(
        f"{name}: expected shape {expected}, got {tuple(shape)}; pass one step at a time, with a "
        "row for each sequence"
    )


def array_of(tensor: Tensor) -> np.ndarray:
    """The values of a CPU tensor, contiguous, and in place if they are so."""
    return np.ascontiguousarray(tensor.detach().numpy())


def on_cpu(name: str, data: Any) -> Tensor:
    """The values of `data`, from any device and without gradients."""
    return as_tensor(name, data).detach().cpu()


def per_neuron(name: str, value: Any, size: int, interval: str = "(-inf, inf)") -> np.ndarray:
    """Return a scalar or per-neuron setting as `size` float64 values in `interval`."""
    array = value.tolist() if isinstance(value, Tensor) else value
    values = _as_array(name, array).astype(np.float64)
    if values.shape not in ((), (size,)):
        raise ValueError(
            f"{name}: expected one number or {size} (one per neuron), got shape {values.shape}"
        )
    values = np.broadcast_to(values, size).copy()
    if (outside := values[~within(values, interval)]).size:
        raise ValueError(f"{name}: expected values in {interval}, got {outside[0]}")
    return values


def _as_array(name: str, data: Any) -> np.ndarray:
    got = type(data).__name__
    if isinstance(data, (str, os.PathLike)):
        got = f"{data!r}; if that is a file, load it with read_series"
    try:
        array = np.asarray(data)
        if isinstance(data, np.ma.MaskedArray):
            array = np.where(np.ma.getmaskarray(data), np.nan, array)
        if array.dtype in (np.float32, np.float64, np.bool_):
            return array
        if array.dtype.kind in "USMmcO" and array.ndim and array.size:
            got += f" of values such as {str(array.flat[0])!r}; code text and dates as numbers"
        if array.dtype.kind not in "USMmc" and data is not None:
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    if hasattr(data, "iloc"):  # pandas, without importing it
        return _column_by_column(name, data)
    raise ValueError(f"{name}: expected a tensor or an array of real numbers, got {got}")


def _column_by_column(name: str, table: Any) -> np.ndarray:
    """Turn pandas' own missing value into NaN, or name the column that is not numbers."""
    columns = []
    for label, column in table.items() if table.ndim == 2 else [(table.name, table)]:
        try:
            if column.dtype.kind in "Mmc":
                raise TypeError
            columns.append(column.to_numpy(np.float64, na_value=np.nan))
        except (TypeError, ValueError):
            raise ValueError(
                f"{name}: expected real numbers, but the column {label!r} holds values such as "
                f"{str(column.iloc[0])!r}; code text as numbers, and drop date columns or make "
                "them the index with set_index"
            ) from None
    return np.stack(columns, 1).reshape(table.shape)


def check_time_order(name: str, data: Any) -> None:
    """Refuse a pandas object whose dates run backward. A few steps back may be clock changes."""
    if not hasattr(data, "iloc") or not hasattr(data.index, "is_leap_year"):
        return
    back = int((data.index[1:] < data.index[:-1]).sum())
    message = f"{name}: the dates go backward at {back} of {len(data)} rows; use sort_index()"
    if back > len(data) / 10:
        raise ValueError(message)
    if back:
        warn(f"{message}, unless the rows are in time order as they stand")


def lists_sequences(name: str, data: Any, width: int | None, plain_rows: bool = True) -> bool:
    """Whether `data` is a list of sequences, rather than one sequence or a list of its rows.

    Only equally long flat items leave a doubt, and `width`, the channels expected, settles it.
    Without that, arrays are sequences and the longer axis of plain lists is time. Where both axes
    are long, `plain_rows` decides.
    """
    rank = _rank(data[0]) if _is_list(data) else 0
    if rank != 1:
        return rank > 1
    count, size = len(data), len(data[0])
    if any(_rank(item) != 1 or len(item) != size for item in data):
        return True
    if size == 1 or width is not None:
        return width == 1 and size > 1
    if hasattr(data[0], "ndim"):
        sequences, doubtful = True, size < _SHORT < count
    else:
        doubtful = min(count, size) >= _SHORT
        sequences = not plain_rows if doubtful else size > count
    if doubtful:
        reading = "sequences" if sequences else "steps of one sequence"
        warn(
            f"{name}: read a list of {count} items of {size} numbers as {count} {reading}; "
            "to be sure, pass one array of shape (T, F) or (B, T, F)"
        )
    return sequences


def _is_list(data: Any) -> bool:
    return isinstance(data, (list, tuple)) and len(data) > 0


def _rank(item: Any) -> int:
    return 1 + _rank(item[0]) if _is_list(item) else getattr(item, "ndim", 0)
