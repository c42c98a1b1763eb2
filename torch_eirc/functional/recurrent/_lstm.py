"""The block of `EIReservoirLSTM`. It depends on the sizes alone, so it is never saved.

The constants were chosen on validation data. Saved weights depend on them, so a change to one is a
new format version.
"""

import functools
import math
from typing import Any

import numpy as np
from torch import Tensor

from ._block import Block, Motifs, Stage, run_block, run_shunted
from ._glu import GLUConfig
from ._steps import Steps

_PAIRED, _DELAYED = 0.52, 0.375  # shares of the neurons; the rest are single
_LINES = 14, 5, 5, 4, 4, 4, 4  # the lengths of the delay lines, in turn
_SLOWEST, _FASTEST = 0.03, 3.13  # radians a step
# At first, memory is not much longer than usual training windows, or longer runs would drift.
# Training lengthens it where the task asks for that.
_TIME_CONSTANTS = 3, 100
_LINE_BIASES, _SINGLE_BIASES, _OUTPUT_BIASES = (5, 1), (-3, 3), (-4, 4)  # of the shunts
_LINE_TAP = 0.3  # the input weight of a delay line's later neurons
_SATURATION = 16.0  # the largest scaled rate; a pair near it would lose its memory
_GATE_LR_MULTIPLIER = 2.0
_ROW_NORMS = (0.9, 0.35), (0.6, 0.6)  # at first, of each GLU's values and of its gates
_NORM_EPS = 0.3


def _spread(count: int, ends: Any) -> np.ndarray:
    """Evenly spaced values, in an order that leaves neighbours far apart."""
    golden = np.arange(count) * (math.sqrt(5) - 1) / 2 % 1
    return ends[0] + (ends[1] - ends[0]) * (golden.argsort().argsort() + 0.5) / max(count, 1)


def _reservoir(size: int) -> tuple[Motifs, np.ndarray]:
    """Pairs, delay lines and single neurons, and the bias of each motif's shunt."""
    pairs, delayed = int(_PAIRED * size / 2), int(_DELAYED * size)
    ends = np.resize(_LINES, delayed).cumsum()
    lengths = np.diff(np.unique(ends.clip(max=delayed)), prepend=0).tolist()
    lines, singles = len(lengths), size - 2 * pairs - delayed
    shunt = np.arange(pairs + lines + singles).repeat([2] * pairs + lengths + [1] * singles)
    from_previous, from_next, feedforward, oscillates = np.zeros((4, size))
    leak, input_weight = np.ones((2, size))

    # An excitatory neuron and its inhibitory partner rotate their state; only the shunt damps it.
    # Most turn slowly. The few past a right angle have a negative leak, which is a rebound.
    angle = _SLOWEST + (_FASTEST - _SLOWEST) * np.linspace(0, 1, 2 * pairs + 1)[1::2] ** 2
    share = 1 - np.exp(-np.exp(-_spread(pairs, np.log(_TIME_CONSTANTS))))
    leak[: 2 * pairs] = np.cos(angle).repeat(2)
    from_next[0 : 2 * pairs : 2], from_previous[1 : 2 * pairs : 2] = -np.sin(angle), np.sin(angle)
    oscillates[: 2 * pairs] = 1

    # A line moves on while its shunt is open, and holds its contents while it is shut.
    followers = (np.diff(shunt, prepend=-1) == 0) & (oscillates == 0)
    feedforward[followers], input_weight[followers] = 1, _LINE_TAP

    motifs = Motifs(
        2 / _SATURATION,  # a slope of 1 at rest
        2 * _SATURATION,
        np.zeros(size),
        np.full(size, 0.5),
        leak,
        from_previous,
        from_next,
        np.zeros(size),
        feedforward,
        input_weight,
        oscillates,
        np.arange(size),
        shunt,
    )
    biases = _spread(lines, _LINE_BIASES), _spread(singles, _SINGLE_BIASES)
    return motifs, np.concatenate([np.log(share / (1 - share)), *biases])


@functools.lru_cache(maxsize=256)
def lstm_block(input_size: int, hidden_size: int, output_size: int) -> Block:
    motifs, shunt_bias = _reservoir(hidden_size)
    # The fewer the inputs, the less a step of the optimiser moves the product. Make up for that.
    multiplier = (hidden_size / input_size) ** 0.25
    multipliers = multiplier, _GATE_LR_MULTIPLIER * multiplier
    entry = GLUConfig(hidden_size, -(-hidden_size // 4), *multipliers, shunts=len(shunt_bias))
    exit = GLUConfig(output_size, -(-output_size // 2), 1, _GATE_LR_MULTIPLIER, shunts=output_size)
    stages = (
        Stage(entry, motifs, shunt_bias),
        Stage(exit, None, _spread(output_size, _OUTPUT_BIASES)),
    )
    # A narrow last layer spans (-1, 1), as nn.LSTM does. Wide outputs of that size would unsettle
    # the next layer under the large steps of SGD that suit nn.LSTM's smaller ones.
    return Block(input_size, stages, _NORM_EPS, min(max(4 / math.sqrt(output_size), 0.5), 1.0))


def initial_weights(block: Block, generator: np.random.Generator) -> list[np.ndarray]:
    weights = []
    for stage, inputs, norms in zip(
        block.stages, [block.input_size, *block.neurons], _ROW_NORMS, strict=True
    ):
        glu, bound = stage.glu, math.sqrt(3 / inputs)
        scale = np.where(np.arange(glu.rows) < glu.size, *norms) / glu.lr_multipliers()
        weights.append(scale[:, None] * generator.uniform(-bound, bound, (glu.rows, inputs)))
    return weights


def run_lstm_block(
    block: Block,
    steps: Steps,
    inputs: Tensor,
    previous: Tensor,
    potentials: Tensor,
    *weights: Any,
) -> tuple[Tensor, Tensor]:
    """The block in torch operations, one step at a time."""
    motifs: Any = block.stages[0].motifs
    reservoir = functools.partial(run_shunted, motifs, steps)
    return run_block(block, steps, inputs, weights, [reservoir], [potentials], previous)
