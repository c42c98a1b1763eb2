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

from ..._runtime._threads import for_each, thread_count
from ._diagonals import Diagonals, multiply_diagonals, wrap_around
from ._ellpack import Array, Matrix, multiply
from ._jit import loop, part, part_by_class

Layout = Matrix | Diagonals

# Cells of the shared array, two cache lines apart: the step, shares done, then each share's claim.
# Beside the step stand the spins that a thread may wait, and whether the leader has lost patience.
_GAP = 16
_STEP, _PATIENCE, _ALONE, _DONE, _CLAIMS = 0, 1, 2, _GAP, 2 * _GAP
_SPINS_PER_VISIT = 40  # a spin takes about as long as a visit, so only a stalled thread is so late
_VISITS_PER_SHARE = 40_000  # below this, handing a share over costs more than it saves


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


def _need_nothing(matrix: Matrix, x: Array) -> None:
    pass


def _share_of_slices(
    matrix: Matrix, x: Array, v: Array, lanes: int, share: int, shares: int
) -> None:
    slices = len(matrix.starts) - 1
    first, last = slices * share // shares, slices * (share + 1) // shares
    for group in range(len(x)):
        multiply(matrix, x[group], v[group], lanes, first, last)


def _share_of_strips(
    matrix: Diagonals, x: Array, v: Array, lanes: int, share: int, shares: int
) -> None:
    multiply_diagonals(matrix, x, v, share, shares)


# What a layout needs done to `x` before a product, and one share of its rows for every group.
_prepare = part_by_class({Matrix: _need_nothing, Diagonals: wrap_around})
_multiply_share = part_by_class({Matrix: _share_of_slices, Diagonals: _share_of_strips})


@part
def _take(
    matrix: Layout, x: Array, v: Array, lanes: int, team: Array, share: int, step: int
) -> None:
    """Do a share, unless another thread has claimed it."""
    shares = (len(team) - _CLAIMS) // _GAP
    alone = shares == 1  # then an atomic operation would only wait for the rates to reach memory
    if alone or _raise_to(team, _CLAIMS + share * _GAP, step) < step:
        _multiply_share(matrix, x, v, lanes, share, shares)
        if not alone:
            _add(team, _DONE, 1)


@part
def multiply_together(matrix: Layout, x: Array, v: Array, lanes: int, team: Array) -> None:
    """`multiply` on every group (row) of `x` and `v`, with whichever assistants are free."""
    shares = (len(team) - _CLAIMS) // _GAP
    _prepare(matrix, x)
    step = 0 if shares == 1 else _add(team, _STEP, 1) + 1
    for share in range(shares):
        _take(matrix, x, v, lanes, team, share, step)
    spins = 0
    while _read(team, _DONE) < step * shares:
        spins += 1
    if spins > team[_PATIENCE]:
        _raise_to(team, _ALONE, 1)


@loop
def _assist(matrix: Layout, x: Array, v: Array, lanes: int, team: Array, share: int) -> None:
    seen = spins = 0
    while seen >= 0 and spins <= team[_PATIENCE] and not _read(team, _ALONE):
        step, spins = _read(team, _STEP), spins + 1
        if step > seen:
            _take(matrix, x, v, lanes, team, share, step)
            spins = 0
        seen = step


def worthwhile_shares(visits: int, steps: int) -> int:
    """How many threads could usefully share steps of so many `visits` each."""
    return max(1, visits // _VISITS_PER_SHARE) if steps >= 8 else 1


def team_of(shares: int) -> Array:
    return np.zeros(_CLAIMS + shares * _GAP, np.int64)


def compile_assistant(work: tuple[Layout, Array, Array, int]) -> None:
    _assist(*work, np.full_like(team_of(2), -1), 0)  # a team that has finished


def with_team(
    lead: Callable[[Array], None], work: tuple[Layout, Array, Array, int], visits: int, steps: int
) -> None:
    """Call `lead(team)` while other threads assist its calls of `multiply_together` on `work`."""
    worthwhile = worthwhile_shares(visits, steps)
    shares = min(thread_count(), worthwhile) if worthwhile > 1 else 1
    team = team_of(shares)
    if shares == 1:
        return lead(team)
    team[_PATIENCE] = _SPINS_PER_VISIT * (visits // shares + work[1].size)
    compile_assistant(work)  # now, since it must not be spinning while the leader compiles

    def take_part(share: int) -> None:
        if share:
            _assist(*work, team, share)
            return
        try:
            lead(team)
        finally:
            team[_STEP] = -1

    for_each(take_part, range(shares))
