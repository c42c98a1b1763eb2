"""The order in which a block visits the rows of its input."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime._torch import ONNX_KEEPS_LOOPS, in_onnx_export, onnx_scan


class Packing(NamedTuple):
    """Where packed sequences lie among the rows."""

    starts: Tensor  # (T,) the first row of each step
    lengths: Tensor  # (B,)
    ends: Tensor  # (B,) the last row of each sequence


class Steps(NamedTuple):
    """For values (T, B, width) or (B, T, width), or for the (rows, width) of a `PackedSequence`."""

    batch_sizes: Tensor | None  # if packed
    batch_first: bool
    reverse: bool = False

    def sequences(self, values: Tensor) -> int:
        if self.batch_sizes is None:
            return values.shape[0 if self.batch_first else 1]
        return int(self.batch_sizes[0])

    def lengths(self) -> Tensor:
        """Of packed sequences, on the CPU."""
        sizes: Any = self.batch_sizes
        sequences = torch.arange(int(sizes[0]), device="cpu")
        return len(sizes) - torch.searchsorted(sizes.flip(0), sequences, right=True)

    def packing(self, device: torch.device) -> Packing:
        """Of packed sequences, in one copy to `device` for which the host does not wait."""
        sizes: Any = self.batch_sizes
        starts, lengths = sizes.cumsum(0) - sizes, self.lengths()
        ends = starts[lengths - 1] + torch.arange(len(lengths), device="cpu")
        joined = torch.cat([starts, lengths, ends]).to(device, non_blocking=True)
        return Packing(*joined.split([len(starts), len(ends), len(ends)]))

    def directions(self) -> tuple["Steps", "Steps"]:
        """Forward and reverse, for all the blocks of one call."""
        sizes, batch_first = self.batch_sizes, self.batch_first
        if sizes is None or torch.compiler.is_compiling():
            return Steps(sizes, batch_first, False), Steps(sizes, batch_first, True)
        pair = _SharingSteps(sizes, batch_first, False), _SharingSteps(sizes, batch_first, True)
        pair[0].sent = pair[1].sent = {}
        return pair

    def last(self, values: Tensor) -> Tensor:
        """The row (B, width) that each sequence visits last."""
        if self.batch_sizes is None:
            return values.select(int(self.batch_first), 0 if self.reverse else -1)
        if self.reverse:
            return values.narrow(0, 0, self.sequences(values))
        ends = self.packing(values.device).ends
        return values.index_select(0, ends)

    def flipped(self, values: Tensor) -> Tensor:
        """Each sequence from its own end, if `reverse`."""
        if not self.reverse:
            return values
        if self.batch_sizes is None:
            return values.flip(int(self.batch_first))
        sizes: Any = self.batch_sizes
        starts, row = sizes.cumsum(0) - sizes, torch.arange(len(values), device="cpu")
        step = torch.searchsorted(starts, row, right=True) - 1
        sequence = row - starts[step]
        index = starts[self.lengths()[sequence] - 1 - step] + sequence
        return values.index_select(0, index.to(values.device, non_blocking=True))

    def scan(
        self, step: Callable[..., tuple[Tensor, Tensor]], state: Tensor, *sequences: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Apply `state, output = step(state, *rows)`. Returns the outputs and the last state."""
        time = int(self.batch_first)
        if ONNX_KEEPS_LOOPS and in_onnx_export() and sequences[0].shape[time] != 1:
            ordered = [self.flipped(one).movedim(time, 0) for one in sequences]
            state, stacked = onnx_scan(step, state, ordered)
            return self.flipped(stacked.movedim(0, time)), state
        sizes = None if self.batch_sizes is None else self.batch_sizes.tolist()
        pieces = (one.unbind(time) if sizes is None else one.split(sizes) for one in sequences)
        order, outputs = -1 if self.reverse else 1, []
        for rows in list(zip(*pieces, strict=True))[::order]:
            if sizes is None:
                state, output = step(state, *rows)
            else:  # the shorter sequences wait
                running, waiting = state.split([len(rows[0]), len(state) - len(rows[0])])
                running, output = step(running, *rows)
                state = torch.cat([running, waiting])
            outputs.append(output)
        outputs = outputs[::order]
        return torch.stack(outputs, time) if sizes is None else torch.cat(outputs), state


class _SharingSteps(Steps):
    """Packed steps that send their packing once. Operators take the fields, so it is not one."""

    sent: dict[torch.device, Packing]

    def packing(self, device: torch.device) -> Packing:
        if device not in self.sent:
            self.sent[device] = super().packing(device)
        return self.sent[device]
