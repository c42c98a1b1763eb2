"""A collection of sequences that each get one answer, stored without padding."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, unpack_sequence

from .._checks import check_finite
from ._arrays import as_tensor, lists_sequences
from ._batch import as_batch, listed_sequences
from ._columns import Columns

_SEQUENCES_AT_ONCE = 256
_VALUES_AT_ONCE = 2**22
_FEWEST_AT_ONCE = 16  # the fused loop takes as long for fewer


@dataclass(frozen=True)
class Ragged:
    """Sequence b is `lengths[b]` of the `rows` (S, F), from `first[b]` on. Both are on the CPU."""

    rows: Tensor
    first: Tensor
    lengths: Tensor
    columns: Columns = None
    batched: bool = True

    def __len__(self) -> int:
        return len(self.lengths)

    def picked(self, index: Tensor) -> "Ragged":
        return replace(self, first=self.first[index], lengths=self.lengths[index])

    def padded(self, backward: bool = False) -> Tensor:
        """(B, T, F), in which each sequence repeats its last step up to the longest's length."""
        last = self.lengths.unsqueeze(1) - 1
        step = torch.arange(int(last.max()) + 1, device="cpu").minimum(last)
        index = self.first.unsqueeze(1) + (last - step if backward else step)
        rows = self.rows.index_select(0, index.flatten().to(self.rows.device))
        return rows.view(*index.shape, -1)

    def chunks(self) -> Iterator[Tensor]:
        """The numbers of a few sequences of like length at a time, the longest first."""
        order = self.lengths.argsort(descending=True, stable=True)
        while len(order):
            values = int(self.lengths[order[0]]) * self.rows.shape[1]
            lines = max(1, _VALUES_AT_ONCE // values // _FEWEST_AT_ONCE)
            count = min(lines * _FEWEST_AT_ONCE, _SEQUENCES_AT_ONCE)
            yield order[:count]
            order = order[count:]


def as_ragged(
    name: str,
    data: Any,
    width: int | None = None,
    device: torch.device | None = None,
    columns: Columns = None,
    single_steps: bool = False,
) -> Ragged:
    """Read finite sequences. Unlike `as_batch`, take a table's rows for one-channel sequences.

    Without a `width` or a `device`, the data keeps its own. A table is one sequence if it is
    `width` wide or that is above 1, but one column holds many if `single_steps` are expected.
    """
    if isinstance(data, PackedSequence):
        data = unpack_sequence(data)
    # Equally long flat items are the steps of one sequence if several channels are expected.
    if holds_sequences(data) and (width in (None, 1) or lists_sequences(name, list(data), width)):
        return _joined(name, *listed_sequences(name, data, width, device, columns))

    values = as_tensor(name, data, device) if width in (None, 1) else None
    if values is not None and values.dim() == 2:
        one_sequence = values.shape[1] == width and not single_steps
        data = values if one_sequence else values.unsqueeze(2)
    elif values is not None and values.dim() == 3:
        data = values
    batch = as_batch(name, data, width, device, columns=columns)
    _check_finite(name, batch.restore_state(batch.data) if values is None else values)
    count, steps, channels = batch.data.shape
    first = torch.arange(count, device="cpu") * steps
    rows = batch.data.detach().reshape(-1, channels)
    return Ragged(rows, first, torch.full_like(first, steps), batched=batch.batched)


def holds_sequences(data: Any) -> bool:
    """Whether `data` is a list, or an array or Series of objects, whose items have steps."""
    of_objects = getattr(data, "dtype", None) == np.dtype(object) and data.ndim == 1
    first = next(iter(data), None) if of_objects or isinstance(data, (list, tuple)) else None
    return isinstance(first, (list, tuple)) or getattr(first, "ndim", 0) > 0


def _joined(name: str, sequences: list[Tensor], columns: Columns) -> Ragged:
    rows = torch.cat(sequences).detach()
    if not rows.sum().isfinite():
        for number, sequence in enumerate(sequences):
            _check_finite(f"{name}[{number}]", sequence)
    lengths = torch.tensor([sequence.shape[0] for sequence in sequences], device="cpu")
    return Ragged(rows, lengths.cumsum(0) - lengths, lengths, columns)


def _check_finite(name: str, values: Tensor) -> None:
    try:
        check_finite(name, values)
    except ValueError as error:
        advice = "If they are padding, pass a list of the sequences without it"
        raise ValueError(f"{error}. {advice}") from None
