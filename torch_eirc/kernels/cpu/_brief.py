"""Runs so short that gathering their arguments would take longer than the steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np

from ._loops import Group, Sequences, run_group
from ._reservoir import Reservoir
from ._team import team_of

_MOST_VISITS = 1_000_000  # about when threads begin to pay
_MOST_VALUES = 2**16  # inputs and rates, which are copied in and out


def is_brief(reservoir: Reservoir, shape: tuple[int, ...]) -> bool:
    batch, steps, _ = shape
    few_values = batch * steps * reservoir.size <= _MOST_VALUES
    return few_values and steps * reservoir.visits(batch) <= _MOST_VISITS


def bound(loop: Any, *arguments: Any) -> Callable[[], Any]:
    """`loop` on these arguments, without finding their types again at every call."""
    if numba.config.DISABLE_JIT:
        return partial(loop, *arguments)
    return partial(loop.compile(tuple(map(numba.typeof, arguments))), *arguments)


class BriefRun:
    """Arrays for inputs of one `shape` (B, T, F). `run()` fills `rates` and advances `state`."""

    def __init__(self, reservoir: Reservoir, shape: tuple[int, ...]) -> None:
        (batch, steps, channels), size = shape, reservoir.neurons.size
        self.inputs = np.zeros(shape, reservoir.dtype)
        self.state = np.zeros((batch, size), reservoir.dtype)
        self.rates = np.zeros((batch, steps, size), reservoir.dtype)
        inputs, rates = self.inputs.reshape(-1, channels), self.rates.reshape(-1, size)
        spans = np.arange(batch) * steps, np.full(batch, steps)
        if batch > 1 and not is_brief(reservoir, shape):  # a stream's large step needs threads
            self.run: Callable[[], Any] = partial(reservoir.run, inputs, self.state, *spans, rates)
            return
        lanes, x, v = reservoir.work_arrays(batch)
        work = Group(reservoir.matrix, reservoir.neurons, x, v, lanes, team_of(1))
        sequences = Sequences(inputs, self.state, *spans, steps, 0, steps)
        self.run = bound(run_group, work, sequences, rates, reservoir.square())
