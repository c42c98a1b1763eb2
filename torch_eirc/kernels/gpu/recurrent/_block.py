"""A recurrent block on a GPU: matrix products over all steps, between Triton kernels.

The products follow autocast and TF32. All else is in the parameters' dtype.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._runtime._autocast import full_precision, under_autocast
from ....functional.recurrent._block import Block, Weights
from ....functional.recurrent._steps import Steps
from .. import _launch
from . import _kernels, _row_kernels
from ._layout import LANES, Reservoir, layout_of

_ROW_BLOCK = 128


class _Tape(NamedTuple):
    """Contiguous matrices, with a row for each step of each sequence."""

    rates: Tensor  # of all reservoirs
    candidates: Tensor  # the normalised sums
    factors: Tensor  # by which they were normalised
    products: list[Tensor]  # of each stage
    slopes: list[Tensor]  # of each stage's potentials, by their shunts' logits


class BlockPass:
    """One forward pass over a batch, and its backward pass, with the CPU back end's interface.

    A block has shunts throughout, or else it has none and is given its `reservoirs`.
    """

    def __init__(
        self,
        block: Block,
        steps: Steps,
        inputs: Tensor,
        weights: Weights,
        reservoirs: Sequence[Reservoir] = (),
    ) -> None:
        self._block, self._device, self._dtype = block, inputs.device, inputs.dtype
        self._stages, self._norm = layout_of(block, inputs.dtype, inputs.device)
        self._glus, self._shunted = [stage.glu for stage in block.stages], not reservoirs
        self._reservoirs: Sequence[Any] = reservoirs or [stage.shunted for stage in self._stages]
        self._rows, self._sequences = inputs.numel() // block.input_size, steps.sequences(inputs)
        lowered = under_autocast(inputs.device) and inputs.dtype == torch.float32
        self.product_dtype = (
            torch.get_autocast_dtype(inputs.device.type) if lowered else inputs.dtype
        )

        count, stride = self._sequences, 1
        if steps.batch_sizes is None:
            total, gap = self._rows // count, 1 if steps.batch_first else count
            starts = torch.arange(0, total * gap, gap, device=inputs.device)
            lengths = torch.full((count,), total, device=inputs.device)
            stride = total if steps.batch_first else 1
        else:
            starts, lengths, _ = steps.packing(inputs.device)
        self._order = starts, lengths, stride, int(steps.reverse)

    def forward(
        self, recording: bool, inputs: Tensor, previous: Any, potentials: Any, *weights: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The outputs, the last potentials and, if `recording`, the tape for `backward`.

        Without shunts `previous` is None, and so may `potentials` be.
        """
        memory = inputs.new_empty(self._rows, sum(self._block.tape_widths))
        tape, exit, size = self._cut(memory), len(self._glus) - 1, self._glus[-1].size
        outputs = inputs.new_empty(*inputs.shape[:-1], size)
        last = inputs.new_empty(self._sequences, tape.rates.shape[1])
        first = None if potentials is None else potentials.contiguous()
        with full_precision(self._device):
            drive = residual = self._glu(0, inputs, tape, weights)
            for k in range(exit):
                if self._shunted:
                    self._shunted_steps(k, tape, drive, tape.rates, first, last)
                else:
                    self._motif_steps(k, tape, drive, first, last)
                drive = self._glu(k + 1, inputs, tape, weights)

            given = drive, residual, residual.shape[1], tape.candidates, tape.factors
            self._on_rows(_row_kernels.norm_rows, self._rows, self._norm, size, *given)
            if self._shunted:
                ends = previous.contiguous(), inputs.new_empty(previous.shape)
                self._shunted_steps(exit, tape, tape.candidates, outputs, *ends)
            else:  # a copy, which the caller may overwrite
                outputs.view(self._rows, size).copy_(tape.candidates)
        return outputs, last, memory if recording else inputs.new_empty(self._rows, 0)

    def backward(
        self,
        needed: Sequence[bool],
        memory: Tensor,
        upstream: Sequence[Tensor],
        inputs: Tensor,
        previous: Any,
        potentials: Any,
        *weights: Any,
    ) -> list[Tensor | None]:
        """The gradients to the tensors of `forward`, or None for those that are not `needed`."""
        tape, exit, size = self._cut(memory.contiguous()), len(self._glus) - 1, self._glus[-1].size
        grad, last_grad = (tensor.contiguous() for tensor in upstream)
        first = None if potentials is None else potentials.contiguous()
        grads: list[Any] = [None, None, inputs.new_empty(last_grad.shape), *[None] * len(weights)]

        def through_glu(k: int, *given: Any) -> Tensor:
            """To what stage `k` reads, if that is needed. Those to its parameters are noted."""
            grad, own = self._glu_backward(k, tape, *given), slice(3 * k + 3, 3 * k + 6)
            if needed[3 * k + 4]:
                grads[3 * k + 4] = grad.sum(0).mul_(self._stages[k].settings.select(1, 1))
            grad = grad.to(self.product_dtype)
            if any(needed[own][::2]):
                folded_grad = self._product(grad.T, self._features(k, inputs, tape))
                grads[3 * k + 3 : 3 * k + 6 : 2] = self._fold_backward(k, weights, folded_grad)
            return self._product(grad, self._fold(k, weights)[0]) if k or needed[0] else grad

        with full_precision(self._device):
            logits_grad = None
            if self._shunted:
                grads[1] = inputs.new_empty(previous.shape)
                given = previous.contiguous(), grad, previous.new_zeros(previous.shape), grads[1]
                grad, logits_grad = self._shunted_steps_backward(exit, tape, *given)
            summed_grad = torch.empty_like(tape.candidates)
            given = tape.candidates, tape.factors, grad, summed_grad
            self._on_rows(_row_kernels.norm_rows_backward, self._rows, self._norm, size, *given)
            rates_grad = through_glu(exit, summed_grad, logits_grad, None)

            for k in reversed(range(exit)):
                given = first, rates_grad, last_grad, grads[2]
                if self._shunted:
                    grad, logits_grad = self._shunted_steps_backward(k, tape, *given)
                else:
                    grad = self._motif_steps_backward(k, tape, *given)
                grad = through_glu(k, grad, logits_grad, None if k else summed_grad)
                if k:
                    rates_grad.narrow(1, 0, grad.shape[1]).add_(grad)
        grads[0] = grad.view(inputs.shape) if needed[0] else None
        return [grad if need else None for grad, need in zip(grads, needed, strict=True)]

    def _cut(self, memory: Tensor) -> _Tape:
        glus, rows = self._glus, self._rows
        widths = [sum(self._block.neurons), glus[-1].size, 1, *(glu.rows for glu in glus)]
        widths += [glu.size for glu in glus if glu.shunts]
        used = memory.view(-1).narrow(0, 0, rows * sum(widths))
        parts = [part.view(rows, -1) for part in used.split([rows * n for n in widths])]
        rates, candidates, factors, *rest = parts
        return _Tape(rates, candidates, factors, rest[: len(glus)], rest[len(glus) :])

    def _features(self, k: int, inputs: Tensor, tape: _Tape) -> Tensor:
        """What stage `k` reads: the inputs, or the rates of all earlier reservoirs."""
        if k == 0:
            return inputs.reshape(self._rows, -1)
        return tape.rates.narrow(1, 0, sum(self._block.neurons[:k]))

    def _product(self, left: Tensor, right: Tensor) -> Tensor:
        return (left.to(self.product_dtype) @ right.to(self.product_dtype)).to(self._dtype)

    def _folding(self, k: int, weights: Weights) -> tuple[Any, ...]:
        """The rows, and the first arguments, of the two kernels that fold stage `k`'s weights."""
        weight, log_gain = weights[3 * k].contiguous(), _optional(weights[3 * k + 2], weights[0])
        return len(weight), self._stages[k].settings, weight, *log_gain, weight.shape[1]

    def _fold(self, k: int, weights: Weights) -> tuple[Tensor, Tensor]:
        """Stage `k` as a plain weight and bias."""
        weight, bias = weights[3 * k], _optional(weights[3 * k + 1], weights[0])
        folded = weight.new_empty(weight.shape), weight.new_empty(len(weight))
        self._on_rows(_row_kernels.fold_rows, *self._folding(k, weights), *bias, *folded)
        return folded

    def _fold_backward(self, k: int, weights: Weights, folded_grad: Tensor) -> list[Tensor]:
        """To the weight and the log gain."""
        grads = [folded_grad.new_empty(folded_grad.shape), folded_grad.new_empty(len(folded_grad))]
        kernel = _row_kernels.fold_rows_backward
        self._on_rows(kernel, *self._folding(k, weights), folded_grad, *grads)
        return grads

    def _gating(self, k: int, tape: _Tape) -> tuple[Any, ...]:
        """The rows, and the first arguments, of the two kernels that gate stage `k`'s products."""
        glu = self._glus[k]
        return self._rows, tape.products[k], glu.rows, glu.size, glu.gates, int(glu.swish)

    def _glu(self, k: int, inputs: Tensor, tape: _Tape, weights: Weights) -> Tensor:
        """Fill stage `k`'s products, and return its gated values."""
        features, (weight, bias) = self._features(k, inputs, tape), self._fold(k, weights)
        if self.product_dtype == self._dtype:
            torch.addmm(bias, features, weight.T, out=tape.products[k])
        else:  # the shunts' biases set the time constants, so they keep all their digits
            lowered = features.to(self.product_dtype) @ weight.T.to(self.product_dtype)
            torch.add(lowered, bias, out=tape.products[k])
        outputs = inputs.new_empty(self._rows, self._glus[k].size)
        self._on_rows(_row_kernels.glu_rows, *self._gating(k, tape), outputs)
        return outputs

    def _glu_backward(
        self, k: int, tape: _Tape, drive_grad: Tensor, logits_grad: Any, residual_grad: Any
    ) -> Tensor:
        """To stage `k`'s products."""
        stage, grad = self._stages[k], torch.empty_like(tape.products[k])
        channels = self._reservoirs[k].channels if k < len(self._glus) - 1 else stage.outputs
        given = (
            *(*channels, drive_grad, drive_grad.shape[1]),
            *(*stage.motifs, _optional(logits_grad, grad)[0]),
            *((grad, 0) if residual_grad is None else (residual_grad, residual_grad.shape[1])),
        )
        self._on_rows(_row_kernels.glu_rows_backward, *self._gating(k, tape), *given, grad)
        return grad

    def _shunted_steps(self, k: int, tape: _Tape, drive: Tensor, rates: Tensor, *ends: Any) -> None:
        glu = self._glus[k]
        given = tape.products[k], glu.rows, glu.size, drive, rates, tape.slopes[k], *ends
        self._on_lanes(_kernels.shunted_steps, k, *given, LINKED=k == 0)

    def _shunted_steps_backward(self, k: int, tape: _Tape, *tensors: Any) -> tuple[Tensor, Tensor]:
        """To the drive and the shunts' logits. It fills the last of `tensors`."""
        glu, (first, rates_grad, last_grad, first_grad) = self._glus[k], tensors
        grads = torch.empty_like(tape.slopes[k]), torch.empty_like(tape.slopes[k])
        taped = tape.products[k], glu.rows, glu.size, tape.rates, first, tape.slopes[k]
        given = *taped, rates_grad, last_grad, *grads, first_grad
        self._on_lanes(_kernels.shunted_steps_backward, k, *given, LINKED=k == 0)
        return grads

    def _own(self, k: int, *matrices: Tensor) -> list[Tensor]:
        """The columns of reservoir `k`."""
        neurons = self._block.neurons
        return [matrix.narrow(1, sum(neurons[:k]), neurons[k]) for matrix in matrices]

    def _motif_steps(self, k: int, tape: _Tape, drive: Tensor, first: Any, last: Tensor) -> None:
        first, has_first = _optional(first, last)
        rates, first, last = self._own(k, tape.rates, first, last)
        sizes = rates.shape[1], tape.rates.shape[1]
        given = drive, drive.shape[1], rates, first, has_first, last
        self._on_lanes(_kernels.motif_steps, k, *sizes, *given)

    def _motif_steps_backward(self, k: int, tape: _Tape, first: Any, *grads: Tensor) -> Tensor:
        """To the drive's readers. With `first` potentials, it fills the last of `grads`."""
        (lanes, readers, _), (first, has_first) = self._reservoirs[k], _optional(first, grads[1])
        rates, first, rates_grad, last_grad, first_grad = self._own(k, tape.rates, first, *grads)
        drive_grad = rates.new_empty(self._rows, readers)
        shares = rates.new_empty(self._sequences, len(lanes.indices) // LANES, 2)
        given = rates.shape[1], tape.rates.shape[1], rates, first, has_first, rates_grad, last_grad
        results = drive_grad, readers, first_grad, shares
        self._on_lanes(_kernels.motif_steps_backward, k, *given, *results)
        if has_first:
            torch.sum(shares, 1, out=first_grad.narrow(1, 0, 2))
        return drive_grad

    def _on_rows(self, kernel: Any, rows: int, *arguments: Any) -> None:
        _launch.launch(kernel, self._device, rows, _ROW_BLOCK // 32, *arguments, BLOCK=_ROW_BLOCK)

    def _on_lanes(self, kernel: Any, k: int, *arguments: Any, **constants: Any) -> None:
        lanes = self._reservoirs[k].lanes
        groups = len(lanes.indices) // LANES
        programs, arguments = self._sequences * groups, (lanes, groups, *self._order, *arguments)
        _launch.launch(kernel, self._device, programs, 1, *arguments, BLOCK=LANES, **constants)


def _optional(tensor: Tensor | None, stand_in: Tensor) -> tuple[Tensor, int]:
    """A tensor, and whether a kernel is to read it. Passing None would compile the kernel again."""
    return (stand_in, 0) if tensor is None else (tensor.contiguous(), 1)
