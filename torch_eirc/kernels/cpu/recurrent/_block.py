"""A recurrent block on the CPU: for each stage, one matrix product over all steps and one loop."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy

from ...._inputs._arrays import array_of
from ...._runtime._openmp import would_hang
from ...._runtime._threads import for_each, thread_count
from ....functional.recurrent._block import Block, Weights
from ....functional.recurrent._steps import Steps
from .._ellpack import Array, rounded_up
from .._memory import aligned, empty_result
from ._layout import FoldedGLU, layout_of
from ._outputs import outputs_backward, outputs_forward
from ._reservoir import reservoir_backward, reservoir_forward
from ._rows import Schedule

_WORTH_A_THREAD = 40_000  # products
_WORTH_ALIGNING = 256  # rows
_SCRATCH_ROWS = 8


class BlockPass:
    """One forward pass over a batch, and its backward pass. It keeps none of the tensors."""

    def __init__(self, block: Block, steps: Steps, inputs: Tensor, weights: Weights) -> None:
        self._block, self._sequences = block, steps.sequences(inputs)
        self._rows = inputs.numel() // block.input_size
        self._dtype = np.float64 if inputs.dtype == torch.float64 else np.float32
        self._stages = layout_of(block, self._dtype)
        self._glus = [
            FoldedGLU(stage, *weights[3 * k : 3 * k + 3]) for k, stage in enumerate(self._stages)
        ]
        self._absent = np.empty((self._rows, 0), self._dtype)
        if steps.batch_sizes is None:
            self._order = _dense_order(self._rows // self._sequences, self._sequences, *steps[1:])
        else:
            counts, order = steps.batch_sizes.numpy(), -1 if steps.reverse else 1
            self._order = (counts.cumsum() - counts)[::order].copy(), counts[::order].copy(), 1

    def forward(
        self, recording: bool, inputs: Tensor, previous: Any, potentials: Tensor, *weights: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The outputs, the last potentials and, if `recording`, the tape for `backward`."""
        count, size = len(self._stages), self._stages[-1].config.size
        widths = self._block.tape_widths
        widths = widths if recording else widths[: count + 1] + [0] * count
        memory = self._empty(sum(widths))
        rates, *parts = self._cut(memory, widths)
        residual = self._empty(size).reshape(-1, size)
        outputs = inputs.new_empty(*inputs.shape[:-1], size)
        first, last = array_of(potentials), inputs.new_empty(potentials.shape)
        for k, stage in enumerate(self._stages):
            products, kept = parts[k], parts[count + k]
            _multiply(self._features(k, inputs, rates), weights[3 * k].T, from_numpy(products))
            if neurons := stage.neurons:
                own = slice(neurons.column, neurons.column + neurons.size)
                state = self._state(neurons.size, first[:, own])
                tapes = rates, self._absent if k else residual, kept
                self._run(reservoir_forward, k, products, tapes, state)
                last.numpy()[:, own] = state[:, 0, : neurons.size]
            else:
                state = self._state(size, None if previous is None else array_of(previous))
                tapes = residual, outputs.numpy().reshape(-1, size), kept
                self._run(outputs_forward, k, products, tapes, state)
        tape = memory.reshape(self._rows, -1) if recording else self._absent
        return outputs, last, from_numpy(tape)

    def backward(
        self,
        needed: Sequence[bool],
        tape: Tensor,
        upstream: Sequence[Tensor],
        inputs: Tensor,
        previous: Any,
        potentials: Tensor,
        *weights: Any,
    ) -> list[Tensor | None]:
        """The gradients to the tensors of `forward`, or None for those that are not `needed`."""
        count, size = len(self._stages), self._stages[-1].config.size
        rates, *parts = self._cut(array_of(tape).reshape(-1), self._block.tape_widths)
        widths = [rates.shape[1], size, max(stage.config.rows for stage in self._stages)]
        rates_grad, residual_grad, room = self._cut(self._empty(sum(widths)), widths)
        grads: list[Any] = [None] * len(needed)

        def go_back(loop: Any, k: int, products: Array, features: Tensor, *rest: Any) -> Tensor:
            """Through stage `k`, as far as its products and its parameters."""
            tapes, given, state = rest
            products_grad = room.reshape(-1)[: products.size].reshape(products.shape)
            bias_sum = self._run(loop, k, products, tapes, (*given, products_grad), state)
            result, own = from_numpy(products_grad), slice(3 * k + 3, 3 * k + 6)
            if any(needed[own]):
                weight = weights[3 * k]
                weight_grad = _multiply(result.T, features, inputs.new_empty(weight.shape))
                grads[own] = self._glus[k].gradients(weight, weight_grad, bias_sum)
            return result

        # Without shunts a row reaches only its own outputs, and many losses look at few of them.
        outputs_grad, k = array_of(upstream[0]).reshape(-1, size), count - 1
        live = _few_nonzero_rows(outputs_grad) if previous is None else slice(None)
        to_rates, to_residual, state = rates_grad[live], residual_grad[live], self._state(size)
        kept, given = parts[-1][live], (outputs_grad[live], to_residual)
        features = from_numpy(rates[live])
        grad = go_back(outputs_backward, k, parts[k][live], features, kept, given, state)
        _multiply(grad, weights[3 * k], from_numpy(to_rates))
        if isinstance(live, np.ndarray):
            for whole, part in ((rates_grad, to_rates), (residual_grad, to_residual)):
                whole.fill(0)
                whole[live] = part
        if needed[1]:
            grads[1] = from_numpy(state[:, 0, :size].copy())

        first, last_grad = array_of(potentials), array_of(upstream[1])
        first_grad = np.empty_like(first)
        for k in reversed(range(count - 1)):
            neurons = self._stages[k].neurons
            own = slice(neurons.column, neurons.column + neurons.size)
            state = self._state(neurons.size, last_grad[:, own])
            tapes = rates, parts[count + k], self._state(neurons.size, first[:, own])
            given = rates_grad, self._absent if k else residual_grad
            features = self._features(k, inputs, rates)
            grad = go_back(reservoir_backward, k, parts[k], features, tapes, given, state)
            first_grad[:, own] = state[:, 0, : neurons.size]
            if k:
                earlier = inputs.new_empty(features.shape)
                rates_grad[:, : neurons.column] += _multiply(grad, weights[3 * k], earlier).numpy()
        if needed[2]:
            grads[2] = from_numpy(first_grad)
        if needed[0]:
            grads[0] = inputs.new_empty(inputs.shape)
            _multiply(grad, weights[0], grads[0].view(self._rows, -1))
        return grads

    def _empty(self, width: int) -> Array:
        return self._memory(self._rows * width, empty_result)

    def _memory(self, count: int, make: Any) -> Array:
        if self._rows < _WORTH_ALIGNING:
            return make((count,), np.dtype(self._dtype))
        return aligned(make((count + 16,), np.dtype(self._dtype)), count)

    def _cut(self, memory: Array, widths: Sequence[int]) -> list[Array]:
        """One matrix for each width."""
        parts, start = [], 0
        for width in widths:
            parts.append(memory[start : start + self._rows * width].reshape(self._rows, width))
            start += self._rows * width
        return parts

    def _state(self, size: int, values: Array | None = None) -> Array:
        width = rounded_up(size) + 32
        state = self._memory(self._sequences * 2 * width, np.zeros).reshape(-1, 2, width)
        if values is not None:
            state[:, 0, :size] = values
        return state

    def _features(self, k: int, inputs: Tensor, rates: Array) -> Tensor:
        """What stage `k` reads: the inputs, or the rates of all earlier reservoirs."""
        if k == 0:
            return from_numpy(array_of(inputs).reshape(self._rows, -1))
        neurons = self._stages[k - 1].neurons
        return from_numpy(rates[:, : neurons.column + neurons.size])

    def _run(self, loop: Any, k: int, products: Array, *arguments: Any) -> Array:
        """Share the sequences among threads. Going backward, the result is the bias's sum."""
        stage, glu = self._stages[k], self._glus[k].on(products)
        constants = stage.neurons or (float(self._block.norm_eps), float(self._block.output_scale))
        count, order = self._sequences, self._order
        if not (stage.neurons or glu.shunts):  # then no row depends on another
            count = len(products)
            order = _dense_order(1, count, False, False)
        jobs = min(thread_count(), count) if products.size > _WORTH_A_THREAD else 1
        width = rounded_up(max(products.shape[1], stage.neurons.size if stage.neurons else 0)) + 32
        scratch = self._memory(jobs * _SCRATCH_ROWS * width, np.zeros).reshape(jobs, -1, width)

        def work(job: int) -> None:
            first, end = count * job // jobs, count * (job + 1) // jobs
            schedule = Schedule._make([*order, first, end - first])
            loop(schedule, glu, constants, *arguments, scratch[job])

        if jobs == 1:
            work(0)
            return scratch[0, 0]
        for_each(work, range(jobs), cost=10 * products.size)
        return scratch[:, 0].sum(0)


def _multiply(left: Tensor, right: Tensor, out: Tensor) -> Tensor:
    if not would_hang():
        return torch.mm(left, right, out=out)
    np.matmul(left.detach().numpy(), right.detach().numpy(), out=out.numpy())  # it survives a fork
    return out


@functools.lru_cache(maxsize=16)
def _dense_order(steps: int, count: int, batch_first: bool, reverse: bool) -> tuple[Any, ...]:
    """The first three fields of a `Schedule`."""
    starts = np.arange(steps)[:: -1 if reverse else 1] * (1 if batch_first else count)
    return starts, np.full(steps, count), steps if batch_first else 1


def _few_nonzero_rows(values: Array) -> Any:
    """Their numbers, or all rows as a slice where picking them would not pay."""
    if values[:: math.isqrt(len(values)) | 1].any(1).all():  # a sample settles most cases
        return slice(None)
    rows = np.flatnonzero(values.any(1))
    return rows if 2 * len(rows) < len(values) else slice(None)
