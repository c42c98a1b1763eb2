"""The block of `EIReservoirLSTM` on a GPU: matrix products over all steps, between Triton kernels.

The products follow autocast and TF32. All else is in the parameters' dtype.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...._runtime._autocast import full_precision, under_autocast
from ....functional.recurrent._block import Block, Weights
from ....functional.recurrent._steps import Steps
from .. import _launch
from . import _kernels
from ._layout import LANES, layout_of

_ROW_BLOCK = 128


class BlockPass:
    """One forward pass over a batch, and its backward pass, with the CPU back end's interface."""

    def __init__(self, block: Block, steps: Steps, inputs: Tensor, weights: Weights) -> None:
        self._block, self._device, self._dtype = block, inputs.device, inputs.dtype
        self._stages = layout_of(block, inputs.dtype, inputs.device)
        self._rows, self._sequences = inputs.numel() // block.input_size, steps.sequences(inputs)
        lowered = under_autocast(inputs.device) and inputs.dtype == torch.float32
        self.product_dtype = (
            torch.get_autocast_dtype(inputs.device.type) if lowered else inputs.dtype
        )

        count, stride = self._sequences, 1
        if (sizes := steps.batch_sizes) is None:
            total, gap = self._rows // count, 1 if steps.batch_first else count
            starts = torch.arange(0, total * gap, gap, device=inputs.device)
            lengths = torch.full((count,), total, device=inputs.device)
            stride = total if steps.batch_first else 1
        else:
            both = torch.cat([sizes.cumsum(0) - sizes, steps.lengths()])
            starts, lengths = both.to(inputs.device, non_blocking=True).split([len(sizes), count])
        self._order = starts, lengths, stride, int(steps.reverse)

    def forward(
        self, recording: bool, inputs: Tensor, previous: Tensor, potentials: Tensor, *weights: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The outputs, the last potentials and, if `recording`, the tape for `backward`."""
        tape = inputs.new_empty(self._rows, sum(self._block.tape_widths))
        rates, products, slopes, candidates, factor = self._parts(tape)
        size = candidates.shape[1]
        outputs, last = (
            inputs.new_empty(*inputs.shape[:-1], size),
            inputs.new_empty(potentials.shape),
        )
        with full_precision(self._device):
            drive = self._glu(0, inputs.reshape(self._rows, -1), weights, products[0])
            given = drive, rates, slopes[0], potentials.contiguous(), last
            self._steps(_kernels.shunted_steps, 0, products[0], *given)

            summed = self._glu(1, rates, weights, products[1]).add_(drive.narrow(1, 0, size))
            squares = torch.linalg.vector_norm(summed, dim=1, keepdim=True).square_()
            inverse = squares.div_(size).add_(self._block.norm_eps).rsqrt_()
            torch.mul(
                summed, torch.mul(inverse, self._block.output_scale, out=factor), out=candidates
            )
            given = (
                candidates,
                outputs,
                slopes[1],
                previous.contiguous(),
                inputs.new_empty(previous.shape),
            )
            self._steps(_kernels.shunted_steps, 1, products[1], *given)
        return outputs, last, tape if recording else inputs.new_empty(self._rows, 0)

    def backward(
        self,
        needed: Sequence[bool],
        tape: Tensor,
        upstream: Sequence[Tensor],
        inputs: Tensor,
        previous: Tensor,
        potentials: Tensor,
        *weights: Any,
    ) -> list[Tensor | None]:
        """The gradients to the tensors of `forward`, or None for some that are not `needed`."""
        rates, products, slopes, candidates, factor = self._parts(tape.contiguous())
        outputs_grad, last_grad = (grad.contiguous() for grad in upstream)
        size, grads = candidates.shape[1], dict[int, Tensor]()

        def go_back(k: int, first: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
            """Through stage `k`'s neurons, to their drive and their shunts' logits."""
            grads[2 - k] = inputs.new_empty(first.shape)
            results = torch.empty_like(slopes[k]), torch.empty_like(slopes[k])
            tensors = rates, first.contiguous(), slopes[k], *given, *results, grads[2 - k]
            self._steps(_kernels.shunted_steps_backward, k, products[k], *tensors)
            return results

        def through_glu(k: int, features: Tensor, *given: Tensor) -> Tensor:
            """To its products. Those to its parameters are noted."""
            stage, glu = self._stages[k], self._block.stages[k].glu
            grad, sizes = (
                torch.empty_like(products[k]),
                (glu.rows, glu.size, glu.gates, stage.longest),
            )
            self._on_rows(
                _kernels.glu_rows_backward, products[k], *given, stage.motif_starts, grad, *sizes
            )
            if needed[3 * k + 4]:
                grads[3 * k + 4] = grad.sum(0).mul_(stage.bias_multiplier)
            grad = grad.to(self.product_dtype)
            if needed[3 * k + 3]:
                grads[3 * k + 3] = self._product(grad.T, features).mul_(stage.multiplier)
            return grad

        with full_precision(self._device):
            grad, logits_grad = go_back(
                1, previous, outputs_grad, previous.new_zeros(previous.shape)
            )
            radial = (grad * candidates).sum(1, keepdim=True)
            grad.addcmul_(candidates, radial, value=-1 / (size * self._block.output_scale**2))
            products_grad = through_glu(1, rates, grad.mul_(factor), logits_grad)
            rates_grad = self._product(products_grad, weights[3] * self._stages[1].multiplier)

            drive_grad, logits_grad = go_back(0, potentials, rates_grad, last_grad)
            drive_grad.narrow(1, 0, size).add_(grad)
            products_grad = through_glu(0, inputs.reshape(self._rows, -1), drive_grad, logits_grad)
            if needed[0]:
                weight = weights[0] * self._stages[0].multiplier
                grads[0] = self._product(products_grad, weight).view(inputs.shape)
        return [grads.get(k) for k in range(len(needed))]

    def _parts(self, tape: Tensor) -> tuple[Any, ...]:
        """The rates, each stage's products and slopes, the candidates, and their norms' factors."""
        entry, exit = (stage.glu for stage in self._block.stages)
        widths = [entry.size, entry.rows, exit.rows, entry.size, exit.size, exit.size, 1]
        used = tape.view(-1).narrow(0, 0, self._rows * sum(widths))
        parts = [part.view(self._rows, -1) for part in used.split([self._rows * n for n in widths])]
        return parts[0], parts[1:3], parts[3:5], parts[5], parts[6]

    def _product(self, left: Tensor, right: Tensor) -> Tensor:
        return (left.to(self.product_dtype) @ right.to(self.product_dtype)).to(self._dtype)

    def _glu(self, k: int, features: Tensor, weights: Weights, products: Tensor) -> Tensor:
        """Fill stage `k`'s `products`, and return its gated values."""
        stage, glu, (weight, bias) = (
            self._stages[k],
            self._block.stages[k].glu,
            weights[3 * k :][:2],
        )
        offset = stage.offset if bias is None else stage.offset.addcmul(bias, stage.bias_multiplier)
        weight = (weight * stage.multiplier).T
        if self.product_dtype == self._dtype:
            torch.addmm(offset, features, weight, out=products)
        else:  # the shunts' biases set the time constants, so they keep all their digits
            torch.add(self._product(features, weight), offset, out=products)
        outputs = products.new_empty(self._rows, glu.size)
        self._on_rows(_kernels.glu_rows, products, outputs, glu.rows, glu.size, glu.gates)
        return outputs

    def _on_rows(self, kernel: Any, *arguments: Any) -> None:
        _launch.launch(
            kernel, self._device, self._rows, _ROW_BLOCK // 32, *arguments, BLOCK=_ROW_BLOCK
        )

    def _steps(self, kernel: Any, k: int, products: Tensor, *tensors: Tensor) -> None:
        lanes, glu = self._stages[k].lanes, self._block.stages[k].glu
        groups = len(lanes.indices) // LANES
        arguments = lanes, groups, *self._order, products, glu.rows, glu.size, *tensors
        _launch.launch(
            kernel,
            self._device,
            self._sequences * groups,
            1,
            *arguments,
            BLOCK=LANES,
            LINKED=k == 0,
        )
