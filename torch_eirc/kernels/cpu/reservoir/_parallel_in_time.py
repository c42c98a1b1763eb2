"""Running one long sequence as many segments side by side.

Every segment but the first starts from a guess. Each runs on past its end, over the start of the
next, until every segment has caught up with its successor to rounding error; a reservoir with
fading memory gets there in a few hundred steps. If it does not, only the first segment is kept, and
the rest runs one step after another.
"""

import math

import numpy as np

from .._ellpack import Array
from ._reservoir import Reservoir

SHORTEST = 1500  # steps; below this the overlap costs more than the segments save
_TOLERANCE = 16  # units of rounding; two converged runs keep differing by a few
_SEGMENT_COST = 4  # a step of all segments, in steps of one sequence: 3 on two threads, 5 on one
_SHORTEST_CHUNK = 48  # the fewest steps over which the rate of forgetting is measured


def run_sequences(
    reservoir: Reservoir, inputs: Array, state: Array, length: Array, rates: Array
) -> None:
    """Fill `rates` (B, T, N) from `inputs` (B, T, F), and advance `state` (B, N) in place."""
    inputs, (batch, steps, channels) = np.ascontiguousarray(inputs), inputs.shape
    idle_lanes = batch <= reservoir.lanes(2) // 2
    if idle_lanes and length.min() >= SHORTEST:
        for b, end in enumerate(length):
            _run_in_segments(reservoir, inputs[b, :end], state[b : b + 1], rates[b, :end])
    else:
        first, rows = np.arange(batch) * steps, rates.reshape(batch * steps, -1)
        reservoir.run(inputs.reshape(-1, channels), state, first, length, rows)


def _run_in_segments(reservoir: Reservoir, inputs: Array, state: Array, rates: Array) -> None:
    """Fill `rates` (T, N) from `inputs` (T, F), and advance `state` (1, N) in place."""
    chunk = min(max(len(inputs) // 64, _SHORTEST_CHUNK), 256)  # slow modes take a while to show
    done = 2 * chunk
    if _forgets_in_time(reservoir, inputs, state, rates, chunk):
        done += _overlap(reservoir, inputs[done:], state, rates[done:])
    if done < len(inputs):
        reservoir.run(inputs, state, np.array([done]), np.array([len(inputs) - done]), rates)


def _gap(first: Array, second: Array) -> float:
    """The largest difference between two sets of potentials, in units of rounding."""
    with np.errstate(invalid="ignore", over="ignore"):
        relative = np.abs(first - second) / np.maximum(np.abs(second), 1)
    return float(relative.max(initial=0)) / float(np.finfo(first.dtype).eps)


def _steps_to_close(before: float, now: float, steps: int) -> float:
    """Further steps until a gap that went from `before` to `now` in `steps` is within tolerance."""
    if now <= _TOLERANCE:
        return 0
    if not now < before < math.inf:
        return math.inf
    return steps * math.log(now / _TOLERANCE) / math.log(before / now)


def _forgets_in_time(
    reservoir: Reservoir, inputs: Array, state: Array, rates: Array, chunk: int
) -> bool:
    """Run the first two chunks beside a disturbed copy, to see whether segments would pay."""
    (total, size), span = rates.shape, 2 * chunk
    pair = np.concatenate([state, state + 0.01 * np.sin(np.arange(size) ** 2.0)], dtype=state.dtype)
    twice, both, gaps = np.tile(inputs[:span], (2, 1)), reservoir.zeros(2 * span, size), []
    for start in (0, chunk):
        reservoir.run(twice, pair, np.array([start, start + span]), np.full(2, chunk), both)
        gaps.append(_gap(pair[1], pair[0]))
    state[0], rates[:span] = pair[0], both[:span]
    overlap = chunk if gaps[0] <= _TOLERANCE else span + _steps_to_close(gaps[0], gaps[1], chunk)
    return (total / _segment_count(reservoir, total) + overlap) * _SEGMENT_COST < total - span


def _segment_count(reservoir: Reservoir, total: int) -> int:
    # It depends on the length alone, so that the thread count cannot change the result.
    return 2 * reservoir.width * min(max(total // 16_384, 1), 16)


def _overlap(reservoir: Reservoir, inputs: Array, state: Array, rates: Array) -> int:
    """Return how many steps are now final, with `state` as it is after them."""
    total = len(inputs)
    segments = _segment_count(reservoir, total)
    chunks = min(
        max(total // (_SHORTEST_CHUNK * segments), 1), 8
    )  # chunks to a segment; boundaries are checked after each
    chunk = -(-total // (segments * chunks))
    position = np.arange(segments) * chunks * chunk
    states = np.repeat(state, segments, axis=0)
    history, gaps = [states.copy()], []

    while True:
        length = np.clip(total - position, 0, chunk)
        reservoir.run(inputs, states, position, length, rates)
        position += length
        history.append(states.copy())
        if len(history) <= chunks:
            continue
        # Each segment now stands where the next one stood a segment's length ago. Those after the
        # first to reach the end have been overwritten, and no longer matter.
        last = int(np.argmax(position >= total))
        gaps.append(_gap(states[:last], history.pop(0)[1 : last + 1]))
        if gaps[-1] <= _TOLERANCE:
            state[0] = states[last]
            return total
        needed = _steps_to_close(gaps[-3], gaps[-1], 2 * chunk) if len(gaps) >= 3 else 0
        if needed * _SEGMENT_COST > total - position[0]:
            state[0] = states[0]
            return int(position[0])
