"""Running one long sequence as many pieces side by side.

Every piece but the first starts from a guess. Each runs on past its end, over the start of the
next, until every piece has caught up with its successor to rounding error; a reservoir with fading
memory gets there in a few hundred steps. If it does not, only the first piece is kept, and the
rest runs one step after another.
"""

import math

import numpy as np

from ._matrix import Array
from ._reservoir import Reservoir

SHORTEST = 1500  # steps; below this the overlap costs more than the pieces save
_TOLERANCE = 16  # units of rounding; two converged runs keep differing by a few
_PIECE_COST = 3  # a step of all pieces, in steps of one sequence


def run_in_pieces(reservoir: Reservoir, inputs: Array, state: Array, rates: Array) -> None:
    """Fill `rates` (T, N) from `inputs` (T, F), and advance `state` (1, N) in place."""
    done = _overlap(reservoir, inputs, state, rates)
    if done < len(inputs):
        reservoir.run(inputs, state, np.array([done]), np.array([len(inputs) - done]), rates)


def _overlap(reservoir: Reservoir, inputs: Array, state: Array, rates: Array) -> int:
    """Return how many steps are now final, with `state` as it is after them."""
    total = len(inputs)
    # The cut depends on the length alone, so that the thread count cannot change the result.
    pieces = 2 * reservoir.width * min(max(total // 16_384, 1), 16)
    legs = min(max(total // (48 * pieces), 1), 8)  # legs to a piece; seams are checked after each
    leg = -(-total // (pieces * legs))
    position = np.arange(pieces) * legs * leg
    states = np.repeat(state, pieces, axis=0)
    history, gaps = [states.copy()], []

    while True:
        length = np.clip(total - position, 0, leg)
        reservoir.run(inputs, states, position, length, rates)
        position += length
        history.append(states.copy())
        if len(history) <= legs:
            continue
        # Each piece now stands where the next one stood a piece's length ago.
        ahead = history.pop(0)[1:]
        scale = np.finfo(states.dtype).eps * np.maximum(np.abs(ahead), 1)
        with np.errstate(invalid="ignore", over="ignore"):
            gaps.append(float((np.abs(states[:-1] - ahead) / scale).max()))
        if gaps[-1] <= _TOLERANCE:
            state[0] = states[np.argmax(position == total)]
            return total
        if _hopeless(gaps, leg, (total - position[0]) / _PIECE_COST) or position[0] > total / 4:
            state[0] = states[0]
            return int(position[0])


def _hopeless(gaps: list[float], leg: int, budget: float) -> bool:
    """Whether, at the rate the seams are closing, they would need more than `budget` steps."""
    if not math.isfinite(gaps[-1]):
        return True
    steps = (len(gaps) - 1) * leg
    if steps < 96:
        return False
    decay = math.log(gaps[0] / gaps[-1]) / steps
    return decay * budget < math.log(gaps[-1] / _TOLERANCE)
