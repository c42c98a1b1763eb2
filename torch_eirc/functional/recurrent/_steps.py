"""The order in which a block visits the rows of its input."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime._torch import ONNX_KEEPS_LOOPS, in_onnx_export, onnx_scan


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

    def last(self, values: Tensor) -> Tensor:
        """The row (B, width) that each sequence visits last."""
        if self.batch_sizes is None:
            return values.select(int(self.batch_first), 0 if self.reverse else -1)
        count = self.sequences(values)
        return values.narrow(0, 0, count) if self.reverse else self._mirrored(values, count)

    def flipped(self, values: Tensor) -> Tensor:
        """Each sequence from its own end, if `reverse`."""
        if not self.reverse:
            return values
        if self.batch_sizes is None:
            return values.flip(int(self.batch_first))
        return self._mirrored(values, len(values))

    def _mirrored(self, values: Tensor, rows: int) -> Tensor:
        """For each of the first packed `rows`, the one as far from its sequence's other end."""
        sizes: Any = self.batch_sizes
        starts, row = sizes.cumsum(0) - sizes, torch.arange(rows, device="cpu")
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
