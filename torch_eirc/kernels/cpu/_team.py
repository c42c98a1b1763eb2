"""Sharing each step's product between threads, for work that cannot be split by sequence.

A step takes microseconds, too short for a lock, so assistants spin on a counter. The leader never
waits for one to arrive: it takes every share that is still unclaimed. Nobody spins for long: an
assistant leaves when no step comes, and a leader that was kept waiting goes on alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ..._threads import for_each, thread_count
from ._jit import loop, part
from ._matrix import Array, Matrix, multiply

# Cells of the shared array, two cache lines apart: the step, shares done, then each share's claim.
# Beside the step stand the spins that a thread may wait, and whether the leader has lost patience.
_GAP = 16
_STEP, _PATIENCE, _ALONE, _DONE, _CLAIMS = 0, 1, 2, _GAP, 2 * _GAP
_SPINS_PER_ENTRY = 40  # a spin takes about as long as an entry, so only a stalled thread is so late
_ENTRIES_PER_SHARE = 40_000  # below this, handing a share over costs more than it saves


def _cell(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(array.data, [values[1]])


@intrinsic
def _read(typing: Any, team: Any, cell: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_cell(context, builder, signature, values), "acquire", 8)

    return types.int64(team, types.intp), generate


def _atomic(operation: str) -> Any:
    def update(typing: Any, team: Any, cell: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = _cell(context, builder, signature, values)
            return builder.atomic_rmw(operation, address, values[2], "acq_rel")

        return types.int64(team, types.intp, types.int64), generate

    return intrinsic(update)


_add, _raise_to = _atomic("add"), _atomic("max")  # both return the old value


@part
def _take(
    matrix: Matrix, x: Array, v: Array, lanes: int, team: Array, share: int, step: int
) -> None:
    if _raise_to(team, _CLAIMS + share * _GAP, step) < step:
        slices, shares = len(matrix.starts) - 1, (len(team) - _CLAIMS) // _GAP
        first, last = slices * share // shares, slices * (share + 1) // shares
        for group in range(len(x)):
            multiply(matrix, x[group], v[group], lanes, first, last)
        _add(team, _DONE, 1)


@part
def multiply_together(matrix: Matrix, x: Array, v: Array, lanes: int, team: Array) -> None:
    """`multiply` on every group (row) of `x` and `v`, with whichever assistants are free."""
    shares = (len(team) - _CLAIMS) // _GAP
    step = _add(team, _STEP, 1) + 1
    for share in range(shares):
        _take(matrix, x, v, lanes, team, share, step)
    spins = 0
    while _read(team, _DONE) < step * shares:
        spins += 1
    if spins > team[_PATIENCE]:
        _raise_to(team, _ALONE, 1)


@loop
def _assist(matrix: Matrix, x: Array, v: Array, lanes: int, team: Array, share: int) -> None:
    seen = spins = 0
    while seen >= 0 and spins <= team[_PATIENCE] and not _read(team, _ALONE):
        step, spins = _read(team, _STEP), spins + 1
        if step > seen:
            _take(matrix, x, v, lanes, team, share, step)
            spins = 0
        seen = step


def with_team(
    lead: Callable[[Array], None], matrix: Matrix, x: Array, v: Array, lanes: int, steps: int
) -> None:
    """Call `lead(team)` while other threads assist its calls of `multiply_together`."""
    entries = len(matrix.weights) * len(x) * (1 if lanes == 1 else 2)
    shares = max(1, min(thread_count(), entries // _ENTRIES_PER_SHARE)) if steps >= 8 else 1
    team = np.zeros(_CLAIMS + shares * _GAP, np.int64)
    team[_PATIENCE] = _SPINS_PER_ENTRY * (entries // shares + x.size)
    if shares > 1:
        # Compile now: an assistant must not be spinning while the leader compiles.
        _assist(matrix, x, v, lanes, np.full_like(team, -1), 0)

    def work(share: int) -> None:
        if share:
            _assist(matrix, x, v, lanes, team, share)
            return
        try:
            lead(team)
        finally:
            team[_STEP] = -1

    for_each(work, range(shares))
