"""Runs so short that gathering their arguments would take longer than the steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np

from .._ellpack import Array
from .._team import team_of, worthwhile_shares
from ._loops import Group, Sequences, run_group
from ._parallel_in_time import SHORTEST
from ._reservoir import Reservoir, chunk_steps

_MOST_VISITS = 1_000_000  # about when threads begin to pay
_MOST_VALUES = 2**16  # inputs and potentials, which are copied and kept


def is_short(reservoir: Reservoir, shape: tuple[int, ...]) -> bool:
    """Whether inputs of this shape are few, and would run in one segment on one thread anyway."""
    (batch, steps, channels), visits = shape, reservoir.visits(shape[0])
    if batch * (steps * channels + reservoir.size) > _MOST_VALUES:
        return False
    if steps >= SHORTEST or steps > chunk_steps(visits):
        return False
    return steps * visits <= _MOST_VISITS or batch == worthwhile_shares(visits, steps) == 1


def compiled(loop: Any, *examples: Any) -> Callable[..., Any]:
    """`loop` for arguments of exactly these types, which it then need not find at every call."""
    return loop if numba.config.DISABLE_JIT else loop.compile(tuple(map(numba.typeof, examples)))


class ShortRun:
    """Arrays for `inputs` of one `shape` (B, T, F), and for the `state` (B, N)."""

    def __init__(self, reservoir: Reservoir, shape: tuple[int, ...]) -> None:
        batch, steps, channels = shape
        self.inputs = np.zeros(shape, reservoir.dtype)
        self.state = np.zeros((batch, reservoir.neurons.size), reservoir.dtype)
        arrays = self.inputs.reshape(-1, channels), self.state
        spans = np.arange(batch) * steps, np.full(batch, steps)
        if batch > 1 and not is_short(reservoir, shape):  # a stream's large step needs threads
            self._run, self._scratch = partial(reservoir.run, *arrays, *spans), []
            return
        lanes, x, v = reservoir.work_arrays(batch)
        work = Group(reservoir.matrix, reservoir.neurons, x, v, lanes, team_of(1))
        sequences, self._scratch = Sequences(*arrays, *spans, steps, 0, steps), [reservoir.square()]
        loop = compiled(run_group, work, sequences, self.state, *self._scratch)
        self._run = partial(loop, work, sequences)

    def run(self, rates: Array) -> None:
        """Advance the state, and fill `rates`: contiguous, (B * T, N), and of the same dtype."""
        self._run(rates, *self._scratch)
