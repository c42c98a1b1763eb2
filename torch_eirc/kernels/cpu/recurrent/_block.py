"""A block of `EIReservoirRNN` on the fused loops: laying out its arrays, and its threads."""

from collections.abc import Callable, Sequence

import numpy as np

from ...._runtime._threads import for_each, thread_count
from .._ellpack import Array, rounded_up
from .._memory import aligned, empty_result
from .._simd import LINE_BYTES
from ..reservoir._layouts import Layouts
from ..reservoir._reservoir import chunks
from ._glu import GLU, TILE, GradSums
from ._loops import Block, Population, backward_block, first_state_grad, run_block
from ._packing import GLUParameters, gradients, packed

_PENDING_STEPS = 48  # whose gradients to a GLU's weights are summed together
_FEWEST_SEQUENCES = 4  # with fewer, most lanes would idle
_SMALL, _LARGE = 2**17, 2**21  # weights: too few to share out a product, too many to stay in cache
_WORTH_A_THREAD = 200_000  # weights times steps


def beats_torch(sequences: int, weights: int, itemsize: int) -> bool:
    """Whether these loops beat torch's products, which use all lanes and threads at any batch."""
    if sequences < _FEWEST_SEQUENCES or weights > _LARGE:
        return False
    groups = -(-sequences * itemsize // LINE_BYTES)
    return weights <= _SMALL or thread_count() <= 2 * groups


def _row_lines(count: int) -> int:
    """Room for `count` lines. An odd number of fours keeps rows apart in the cache."""
    return rounded_up(count, TILE) + 4


class BlockPass:
    """One forward pass through three GLUs and two reservoirs, and then its backward pass.

    `norm` is the epsilon and the scale of the outputs' normalisation.
    It keeps the weights that it was given, so the gradient belongs to them whatever happens later.
    """

    def __init__(
        self, layouts: Sequence[Layouts], norm: tuple[float, float], length: Array, recording: bool
    ) -> None:
        self._forward = [one.sliced() for one in layouts]
        self._backward = [one.transpose() for one in layouts] if recording else []
        self._norm, self._length, self._recording = norm, length, recording
        self._dtype, self._width = self._forward[0].dtype, self._forward[0].width
        fast, slow = (reservoir.neurons.size for reservoir in self._forward)
        self._spans = slice(0, fast), slice(fast, fast + slow)
        self._groups = [slice(k, k + self._width) for k in range(0, len(length), self._width)]

    def forward(
        self, glus: Sequence[GLUParameters], inputs: Array, state: Array, to_inputs: bool
    ) -> tuple[Array, ...]:
        """Outputs (B, T, H), zero past each length; last potentials (B, N); and the tapes.

        `to_inputs` says whether the backward pass is to give the gradient to the inputs.
        """
        _, self._steps, channels = inputs.shape
        size = glus[0].config.size
        self._glus, self._state = glus, state.copy()
        self._weights = sum(glu.weight.size for glu in glus)
        # Rows of rates have room to spare, since `pull_back` reads neurons in whole sixteens.
        lines = [channels, state.shape[1] + 16, size + 1, *(len(glu.bias) for glu in glus)]
        self._lines = [_row_lines(count) for count in lines]
        self._rows = self._steps if self._recording else 1
        tapes = self._uninitialised(self._rows * sum(self._lines))
        outputs, last = self._per_step(size), np.empty_like(state)
        wanted = self._recording and to_inputs, self._recording, self._recording
        self._packed = list(map(packed, glus, wanted))

        def work(k: int) -> None:
            group = self._groups[k]
            block, scratch = self._block(group, tapes[k], backward=False)
            for pop, at in zip((block.fast, block.slow), self._spans, strict=True):
                self._in_lanes(pop.v, state[group, at])[:] = state[group, at]
            rows = inputs.reshape(-1, channels), outputs.reshape(-1, size)
            for start, stop in chunks(int(block.length.max()), self._weights):
                run_block(block, start, stop, *rows, last[group], scratch)

        self._for_groups(work)
        return outputs, last, tapes

    def backward(
        self, tapes: Array, outputs_grad: Array, last_grad: Array, to_state: bool
    ) -> list[Array | None]:
        """Gradients to the inputs and the first state where wanted, and to each parameter."""
        to_inputs = len(self._packed[0].backward) > 0
        channels, size = self._glus[0].weight.shape[1], outputs_grad.shape[2]
        inputs_grad = self._per_step(channels) if to_inputs else np.empty(0, self._dtype)
        rows = outputs_grad.reshape(-1, size), inputs_grad.reshape(-1, channels)
        state_grad = np.empty_like(self._state)
        sums = [self._new_sums(glu) for glu in self._glus]

        def work(k: int) -> None:
            group = self._groups[k]
            own = tuple(GradSums(*(part[k] for part in one)) for one in sums)
            block, scratch = self._block(group, tapes[k], backward=True)
            grads, steps = (rows[0], last_grad[group], rows[1]), int(block.length.max())
            for start, stop in chunks(steps, 2 * self._weights):
                backward_block(block, steps - stop, steps - start, own, grads, scratch)
            if to_state:
                for pop, at in zip((block.fast, block.slow), self._spans, strict=True):
                    state_grad[group, at] = self._first_state_grad(pop, self._state[group, at])

        self._for_groups(work)
        grads = [inputs_grad if to_inputs else None, state_grad if to_state else None]
        return grads + [grad for own in map(gradients, self._glus, sums) for grad in own]

    def _block(self, group: slice, memory: Array, backward: bool) -> tuple[Block, Array]:
        """The loops' view of one group, and zeroed scratch rows."""
        tapes, start = [], 0
        for count in self._lines:
            stop = start + self._rows * count * self._width
            tapes.append(memory[start:stop].reshape(self._rows, -1))
            start = stop
        inputs, rates, normed, *products = tapes
        gates, seen = [], (inputs, rates, rates)
        for glu, tiles, *own in zip(self._glus, self._packed, seen, products, strict=True):
            config, weights = glu.config, tiles.backward if backward else tiles.forward
            gates.append(GLU(weights, tiles.bias, config.size, config.gates, config.swish, *own))
        reservoirs = self._backward if backward else self._forward
        lines = max(*self._lines, *(reservoir.size for reservoir in reservoirs))
        zeros, both = reservoirs[0].zeros(10, lines * self._width), []
        for k, (reservoir, at) in enumerate(zip(reservoirs, self._spans, strict=True)):
            x, v = zeros[2 * k], zeros[2 * k + 1]
            channels = (v if backward else x)[reservoir.neurons.padded * self._width :]
            both.append(Population(reservoir.matrix, reservoir.neurons, x, v, channels, at.start))
        length = self._length[group]
        first = np.arange(group.start, group.start + len(length)) * self._steps
        return Block._make([*gates, *both, normed, *self._norm, first, length]), zeros[4:]

    def _in_lanes(self, lines: Array, like: Array) -> Array:
        """A view of the first lines, shaped `like` one row for each sequence."""
        return lines.reshape(-1, self._width).T[: like.shape[0], : like.shape[1]]

    def _first_state_grad(self, pop: Population, state: Array) -> Array:
        scratch = self._forward[0].zeros(3, len(pop.x))
        self._in_lanes(scratch[2], state)[:] = state
        first_state_grad(pop, scratch[2], scratch)
        return self._in_lanes(pop.x, state)

    def _new_sums(self, glu: GLUParameters) -> GradSums:
        """With a leading axis for the groups, so that no two threads share a sum."""
        rows, columns = (rounded_up(count, 4) for count in glu.weight.shape)
        groups, steps = len(self._groups), min(_PENDING_STEPS, self._steps)
        pending = self._uninitialised(steps * _row_lines(rows)).reshape(groups, steps, -1)
        pending[:, :, len(glu.bias) * self._width :] = 0
        return GradSums(
            np.zeros((groups, rows, columns), self._dtype),
            np.zeros((groups, rows), self._dtype),
            pending,
            np.zeros((groups, steps + 1), np.int64),
        )

    def _uninitialised(self, lines: int) -> Array:
        """So many lines for each group."""
        count = len(self._groups) * lines * self._width
        memory = aligned(empty_result((count + self._width,), self._dtype), count)
        return memory.reshape(len(self._groups), -1)

    def _per_step(self, width: int) -> Array:
        shape = len(self._length), self._steps, width
        ragged = self._length.min() < self._steps
        return np.zeros(shape, self._dtype) if ragged else np.empty(shape, self._dtype)

    def _for_groups(self, work: Callable[[int], None]) -> None:
        cost = self._weights * self._steps
        for_each(work, range(len(self._groups)), parallel=cost > _WORTH_A_THREAD, cost=cost)
