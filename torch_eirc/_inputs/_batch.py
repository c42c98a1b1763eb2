"""Sequences in any accepted form, as one padded batch, and results back in that form."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import (
    PackedSequence,
    pack_padded_sequence,
    pad_packed_sequence,
    pad_sequence,
)

from .._checks import check_device, check_finite, warn, whole_number
from ._arrays import as_tensor, check_time_order, lists_sequences
from ._columns import Columns, check_rows_pair_up, columns_of, in_column_order, index_of


@dataclass(frozen=True)
class Batch:
    """`data` is (B, T, width), zero past `lengths` (B,), which stay on the CPU."""

    data: Tensor
    lengths: Tensor | None = None
    batched: bool = True
    batch_first: bool = True
    packed: PackedSequence | None = None
    columns: Columns = None
    indexes: tuple[Any, ...] = ()  # each sequence's pandas index, or None

    def holding(self, data: Tensor) -> "Batch":
        """Other data in this form. Older compilers cannot trace `dataclasses.replace`."""
        form = self.lengths, self.batched, self.batch_first, self.packed
        return Batch(data, *form, self.columns, self.indexes)

    def to(self, dtype: torch.dtype) -> "Batch":
        return self.holding(self.data.to(dtype))

    def device_lengths(self) -> Tensor | None:
        return None if self.lengths is None else self.lengths.to(self.data.device)

    def sequence_lengths(self) -> list[int]:
        count, steps, _ = self.data.shape
        return [steps] * count if self.lengths is None else self.lengths.tolist()

    def steps(self) -> Tensor:
        """Every sequence's length (B,), on the data's device."""
        count, steps, _ = self.data.shape
        lengths = self.device_lengths()
        return torch.full((count,), steps, device=self.data.device) if lengths is None else lengths

    def rectangular(self, name: str) -> Tensor:
        """The sequences as ([B,] T, width), for callers that need them equally long."""
        if len(set(self.sequence_lengths())) > 1:
            raise ValueError(
                f"{name}: expected sequences of one length, got {_brief(self)} steps; "
                "cut them, or pass them one at a time"
            )
        return self.restore_state(self.data)

    def last_step(self) -> Tensor:
        """Each sequence's last row, (B, width)."""
        if (lengths := self.device_lengths()) is None:
            return self.data.select(1, -1)
        index = (lengths - 1).view(-1, 1, 1).expand(-1, 1, self.data.shape[2])
        return self.data.gather(1, index).squeeze(1)

    def restore(self, values: Tensor) -> Any:
        """Give per-step `values` (B, T, ...) the form in which the sequences came."""
        if self.packed is not None:
            assert self.lengths is not None
            order, lengths = self.packed.sorted_indices, self.lengths
            if order is not None:
                values, lengths = values.index_select(0, order), lengths.sort(descending=True)[0]
            data = pack_padded_sequence(values, lengths, batch_first=True).data
            return PackedSequence(data, *self.packed[1:])
        if self.lengths is not None:
            return [row[:steps] for row, steps in zip(values, self.lengths.tolist(), strict=True)]
        if not self.batched:
            return values.squeeze(0)
        return (
            values
            if self.batch_first
            else values.transpose(0, 1).clone(memory_format=torch.contiguous_format)
        )

    def restore_state(self, state: Tensor) -> Tensor:
        return state if self.batched else state.squeeze(0)

    def check_finite(self, name: str, mask: Tensor | None = None) -> None:
        """Refuse NaN and infinity at their position in the caller's own layout."""
        shown = self.data if self.batched else self.data.squeeze(0)
        if not self.batch_first:
            shown, mask = shown.transpose(0, 1), None if mask is None else mask.transpose(0, 1)
        check_finite(name, shown, None if mask is None else mask.reshape(shown.shape[:-1]))

    def usable(self, washout: int, mask: Tensor | None = None) -> Tensor:
        """(B, T) bool: steps after the washout, inside their sequence and allowed by `mask`."""
        shortest = min(self.sequence_lengths())
        if whole_number("washout", washout, 0) >= shortest:
            raise ValueError(
                f"washout: expected fewer than the {shortest} steps of the shortest sequence, "
                f"got {washout}; lower it or give longer sequences"
            )
        step = torch.arange(self.data.shape[1], device=self.data.device)
        usable = (step >= washout) & (step < self.steps().unsqueeze(1))
        return usable if mask is None else usable & mask


def check_sequences(
    name: str, data: Any, width: int, device: torch.device, batch_first: bool
) -> Tensor:
    """The values of what `nn.GRU` accepts: (B, T, width), (T, width) or a PackedSequence."""
    if not isinstance(data, (Tensor, PackedSequence)):
        raise TypeError(
            f"{name}: expected a tensor or a PackedSequence, got {type(data).__name__}; "
            "convert it with torch.as_tensor or torch.nn.utils.rnn.pack_sequence"
        )
    values = data.data if isinstance(data, PackedSequence) else data
    if isinstance(data, PackedSequence) and values.dim() != 2:
        raise ValueError(
            f"{name}: expected packed steps of shape ({width},), got "
            f"{tuple(values.shape[1:])}; give each sequence the shape (T, {width})"
        )
    if values.dim() not in (2, 3):
        shape = f"(B, T, {width})" if batch_first else f"(T, B, {width})"
        remedy = "add a channel axis with unsqueeze(-1)" if values.dim() < 2 else "merge batch axes"
        raise ValueError(
            f"{name}: expected shape {shape} or (T, {width}), got {tuple(values.shape)}; {remedy}"
        )
    if values.shape[-1] != width:
        raise ValueError(
            f"{name}: expected {width} features in the last dimension, got {values.shape[-1]}; "
            "put time before features, or build the model for that many"
        )
    check_device(name, values, device)
    return values


def strict_batch(
    name: str, data: Any, width: int, device: torch.device, batch_first: bool
) -> Batch:
    """What `check_sequences` accepts, unless it is empty."""
    check_sequences(name, data, width, device, batch_first)
    if isinstance(data, PackedSequence):
        padded, lengths = pad_packed_sequence(data, batch_first=True)
        batch = Batch(padded, lengths, packed=data)
    elif data.dim() == 3:
        batch = Batch(data if batch_first else data.transpose(0, 1), batch_first=batch_first)
    else:
        batch = Batch(data.unsqueeze(0), batched=False)
    count, steps, _ = batch.data.shape
    if count == 0 or steps == 0:
        raise ValueError(
            f"{name}: expected at least one sequence and one step, got an empty batch of "
            f"{count} sequences and {steps} steps"
        )
    return batch


def as_batch(
    name: str,
    data: Any,
    width: int | None = None,
    device: torch.device | None = None,
    batch_first: bool = True,
    plain_rows: bool = True,
    columns: Columns = None,
) -> Batch:
    """Also accept arrays, pandas objects, a bare (T,) series, and lists of rows or sequences.

    Without a `width` or a `device`, the data keeps its own. A table's channels are put in the
    order of `columns`. See `lists_sequences` for the rest.
    """
    if not isinstance(data, PackedSequence) and lists_sequences(name, data, width, plain_rows):
        return _padded(name, data, width, device, columns)
    check_time_order(name, data)
    table = data = in_column_order(name, data, columns)
    values = data.data if isinstance(data, PackedSequence) else as_tensor(name, data, device)
    if values.dim() == 1 and width in (1, None):
        values = values.unsqueeze(1)
    if width is None:
        width = values.shape[-1] if values.dim() else 1
        if width == 0:
            raise ValueError(f"{name}: expected at least one channel, got {tuple(values.shape)}")
        if values.dim() == 2 and width > len(values) > 0:
            warn(
                f"{name}: read as {len(values)} steps of {width} channels; if time runs along the "
                "rows, transpose it, or add a last axis to make each row a sequence"
            )
    data = PackedSequence(values, *data[1:]) if isinstance(data, PackedSequence) else values
    batch = strict_batch(name, data, width, device or values.device, batch_first)
    return _labelled(batch, [table], columns)


def _labelled(batch: Batch, tables: list[Any], columns: Columns) -> Batch:
    if not any(hasattr(table, "columns") or hasattr(table, "iloc") for table in tables):
        return batch
    columns = columns or columns_of(tables[0])
    named = columns is not None and len(columns) == batch.data.shape[2]
    return replace(batch, columns=columns if named else None, indexes=tuple(map(index_of, tables)))


def listed_sequences(
    name: str, items: Any, width: int | None, device: torch.device | None, columns: Columns
) -> tuple[list[Tensor], Columns]:
    """Each item as (T, F). The first sets the width, device and columns, where they are open."""
    rows = []
    for k, item in enumerate(items):
        check_time_order(f"{name}[{k}]", item)
        item = in_column_order(f"{name}[{k}]", item, columns)
        columns = columns or columns_of(item)
        values = as_tensor(f"{name}[{k}]", item, device)
        if values.dim() > 2:
            raise ValueError(f"{name}: expected a list of (T, F) sequences, got batches")
        width, device = width or _width_of(values), values.device
        rows.append(as_batch(f"{name}[{k}]", values, width, device).data.squeeze(0))
    return rows, columns


def _padded(
    name: str, items: Any, width: int | None, device: torch.device | None, columns: Columns
) -> Batch:
    rows, columns = listed_sequences(name, items, width, device, columns)
    dtype = max((row.dtype for row in rows), key=lambda d: (d.is_floating_point, d.itemsize))
    lengths = torch.tensor([len(row) for row in rows], device="cpu")
    batch = Batch(pad_sequence([row.to(dtype) for row in rows], batch_first=True), lengths)
    return _labelled(batch, list(items), columns)


def _width_of(values: Tensor) -> int | None:
    return values.shape[-1] or None if values.dim() > 1 else 1


def matching_batch(
    name: str, data: Any, width: int | None, inputs: Batch, columns: Columns = None
) -> Batch:
    """Per-step `data` for `inputs`. With one column, its last axis may be left out."""
    device, (count, steps, _) = inputs.data.device, inputs.data.shape
    if isinstance(data, PackedSequence):
        batch = as_batch(name, data, width or _width_of(data.data), device)
    elif _lists_sequences_like(data, inputs):
        batch = _padded(name, data, width, device, columns)
    else:
        check_time_order(name, data)
        data = in_column_order(name, data, columns)
        values = as_tensor(name, data, device)
        one_sequence = count == 1 and values.shape[:1] == (steps,)
        if width in (1, None) and inputs.batched and values.dim() == 2 and not one_sequence:
            values = values.unsqueeze(2)
        batch = as_batch(name, values, width or _width_of(values), device, inputs.batch_first)
        batch = _labelled(batch, [data], columns)

    padded_alike = batch.lengths is None and batch.data.shape[:2] == (count, steps)
    if not padded_alike and batch.sequence_lengths() != inputs.sequence_lengths():
        raise ValueError(
            f"{name}: expected one row per step of the inputs, which are {count} sequences of "
            f"{_brief(inputs)} steps, got {len(batch.data)} of {_brief(batch)}"
        )
    for index, inputs_index in zip(batch.indexes, inputs.indexes, strict=False):
        check_rows_pair_up(name, index, inputs_index)
    return batch


def _lists_sequences_like(data: Any, inputs: Batch) -> bool:
    """Beside known inputs a list holds sequences, unless it has one flat item for each step."""
    count, steps, _ = inputs.data.shape
    if not lists_sequences("", data, 1):
        return False
    by_step = len(data) == steps and (count == 1 or not inputs.batch_first)
    return not by_step or (len(data) == count and hasattr(data[0], "ndim"))


def _brief(batch: Batch) -> str:
    lengths = batch.sequence_lengths()
    if len(set(lengths)) == 1:
        return str(lengths[0])
    return ", ".join(map(str, lengths[:8])) + (", ..." if len(lengths) > 8 else "")


def matching_mask(mask: Any, inputs: Batch) -> Tensor | None:
    """A per-step mask for `inputs`, as (B, T) bool."""
    if mask is None:
        return None
    return as_mask(matching_batch("mask", mask, 1, inputs).data.squeeze(2))


def as_mask(mask: Tensor) -> Tensor:
    if mask.dtype != torch.bool and not bool(((mask == 0) | (mask == 1)).all()):
        raise ValueError("mask: expected booleans, true where a step counts, got other numbers")
    return mask.bool()


def as_state(state: Any, shape: tuple[int, ...], inputs: Batch, holding: str = "") -> Tensor:
    """A caller's state for `inputs`, as `shape`, whose last two axes are sequences and entries."""
    state = as_tensor("state", state, inputs.data.device)
    expected = shape if inputs.batched else shape[:-2] + shape[-1:]
    if tuple(state.shape) != expected:
        raise ValueError(
            f"state: expected shape {expected}{holding}, got {tuple(state.shape)}; pass the state "
            "of an earlier call with as many sequences, or None"
        )
    return state.reshape(shape)
