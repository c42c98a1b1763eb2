"""The statistics of `nn/pooling/_summary.py`, taken inside the time loop, which stores no rates.

Sequences run in the lanes of `_lanes`. The rates of a few steps stay in the cache and are then
counted together, so that a statistic is read and written once for all of them.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime._threads import for_each, thread_count
from ....functional._network import Network
from .._ellpack import Array, Matrix, multiply, rounded_up
from .._jit import inlined_part, loop, part
from .._lanes import Neurons, fire, put
from .._simd import fma, line_width, load_item, load_line, maximum, minimum, store, zero_line
from ..reservoir._layouts import layouts_of, member_arrays

_ABOVE, _PEAK, _TROUGH, _UPCROSSINGS, _WAS_ABOVE, _KINDS = range(6)  # a line's running statistics
_STEPS_TOGETHER = 6
_STEEP = 2.0**100  # makes any difference between two rates at least 1
_WORTH_A_THREAD = 300_000  # steps of single neurons


class _Job(NamedTuple):
    inputs: Array  # (B, T, F)
    ends: Array  # (parts, B), padded with zeros to whole lines
    rest: Array  # (N,) the first potentials
    level: Array  # (N,)
    statistics: Array  # (2 * parts + 4, N, B), padded likewise


class _Scratch(NamedTuple):
    x: Array  # a row of rates and inputs for each of the latest steps
    v: Array
    running: Array
    ending: Array  # 1 in the lanes whose part has just ended


@inlined_part
def _is_above(rate: Array, level: float) -> Array:
    return minimum(maximum((rate - level) * _STEEP, 0), 1)


@part
def _begin(neurons: Neurons, job: _Job, scratch: _Scratch, lanes: int) -> None:
    x, v, running, _ = scratch
    width, zero = line_width(v), zero_line(v)
    for k in range(0, neurons.size * lanes, width):
        store(v, k, zero + job.rest[k // lanes])
    fire(neurons, x[0], v, lanes)
    for k in range(0, neurons.size * lanes, width):
        for kind in (_ABOVE, _PEAK, _UPCROSSINGS):
            store(running, _KINDS * k + kind * width, zero)
        store(running, _KINDS * k + _TROUGH * width, zero + 1)
        above = _is_above(load_line(x, k), job.level[k // lanes])
        store(running, _KINDS * k + _WAS_ABOVE * width, above)


@part
def _count(x: Array, steps: int, level: Array, running: Array, lanes: int) -> None:
    """Add the first `steps` rows of `x` to the running statistics."""
    width = line_width(x)
    for i in range(len(level)):
        for k in range(i * lanes, (i + 1) * lanes, width):
            at = _KINDS * k
            count = load_line(running, at + _ABOVE * width)
            peak = load_line(running, at + _PEAK * width)
            trough = load_line(running, at + _TROUGH * width)
            upcrossings = load_line(running, at + _UPCROSSINGS * width)
            was_above = load_line(running, at + _WAS_ABOVE * width)
            for step in range(steps):
                rate = load_line(x, step * x.shape[1] + k)
                above = _is_above(rate, load_item(level, i))
                count, upcrossings = count + above, fma(above, 1 - was_above, upcrossings)
                peak, trough, was_above = maximum(peak, rate), minimum(trough, rate), above
            store(running, at + _ABOVE * width, count)
            store(running, at + _PEAK * width, peak)
            store(running, at + _TROUGH * width, trough)
            store(running, at + _UPCROSSINGS * width, upcrossings)
            store(running, at + _WAS_ABOVE * width, was_above)


@part
def _flush(scratch: _Scratch, kind: int, result: Array, first: int, lanes: int) -> None:
    """Move one statistic of the ending lanes into `result` (N, B), from column `first` on."""
    running, width = scratch.running, line_width(result)
    for i in range(result.shape[0]):
        for lane in range(0, lanes, width):
            source = _KINDS * (i * lanes + lane) + kind * width
            target = i * result.shape[1] + first + lane
            value, ending = load_line(running, source), load_line(scratch.ending, lane)
            store(result, target, fma(value, ending, load_line(result, target)))
            store(running, source, value * (1 - ending))


@part
def _end_parts(job: _Job, scratch: _Scratch, first: int, lanes: int, done: int) -> int:
    """Flush the parts that end after `done` steps. Return when the next ends, or 0."""
    parts, following = len(job.ends), 0
    for number in range(parts):
        endings = 0
        for lane in range(lanes):
            end = job.ends[number, first + lane]
            scratch.ending[lane] = end == done
            endings += end == done
            if end > done and (end < following or not following):
                following = end
        if endings:
            _flush(scratch, _ABOVE, job.statistics[number], first, lanes)
            _flush(scratch, _PEAK, job.statistics[parts + number], first, lanes)
        if endings and number == parts - 1:
            _flush(scratch, _TROUGH, job.statistics[2 * parts], first, lanes)
            _flush(scratch, _UPCROSSINGS, job.statistics[2 * parts + 1], first, lanes)
    return following


@loop
def _pool_groups(
    matrix: Matrix, neurons: Neurons, job: _Job, scratch: _Scratch, start: int, stop: int
) -> None:
    """Run sequences `start` to `stop`, two lines at a time. A lane past its end does no harm."""
    x, v, running, _ = scratch
    width = line_width(v)
    for first in range(start, stop, 2 * width):
        count = min(2 * width, stop - first)
        lanes = width if count <= width else 2 * width
        _begin(neurons, job, scratch, lanes)
        done, latest, end = 0, 0, 1  # no part ends before the first step
        while done < end:
            steps = min(len(x), end - done)
            for row in range(steps):
                for b in range(count):
                    put(job.inputs[first + b, done + row], x[latest], neurons.padded, lanes, b)
                multiply(matrix, x[latest], v, lanes, 0, len(matrix.starts) - 1)
                fire(neurons, x[row], v, lanes)
                latest = row
            _count(x, steps, job.level, running, lanes)
            done += steps
            if done == end:
                end = _end_parts(job, scratch, first, lanes, done)


def fused_pooling(network: Network, inputs: Array, ends: Array, rest: Array, level: Array) -> Array:
    """Statistics (2 * parts + 4, N, B) of `inputs` (B, T, F), whose parts end at `ends` (parts, B).

    `network` is one reservoir, which starts from the potentials `rest` (N,).
    """
    reservoir = layouts_of(member_arrays(network, 0)).sliced()
    (count, steps, channels), size, width = inputs.shape, reservoir.neurons.size, reservoir.width
    fits = level.shape == rest.shape == (size,) and channels == network.input_weight.shape[2]
    if not fits or ends.shape[1] != count or ends.max() > steps:  # the loop trusts these
        raise ValueError("the levels, inputs and lengths do not match the reservoir or each other")
    padded = rounded_up(count, width)
    padded_ends = np.zeros((len(ends), padded), np.int64)
    padded_ends[:, :count] = ends
    inputs, rest, level = (np.ascontiguousarray(a, reservoir.dtype) for a in (inputs, rest, level))
    statistics = reservoir.zeros((2 * len(ends) + 4) * size, padded).reshape(-1, size, padded)
    job = _Job(inputs, padded_ends, rest, level, statistics)
    cost = count * steps * size
    threads = thread_count() if cost > _WORTH_A_THREAD else 1
    share = rounded_up(-(-count // threads), width)

    def work(start: int) -> None:
        x = reservoir.zeros(_STEPS_TOGETHER, 2 * width * reservoir.size)
        sizes = reservoir.size, _KINDS * size, 1
        scratch = _Scratch(x, *(reservoir.zeros(rows, 2 * width).ravel() for rows in sizes))
        stop = min(start + share, count)
        _pool_groups(reservoir.matrix, reservoir.neurons, job, scratch, start, stop)

    for_each(work, range(0, count, share), cost=cost)
    return statistics[:, :, :count]
