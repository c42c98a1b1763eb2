"""The sizes and constants of a block of `EIReservoirRNN`.

They were chosen on validation data. Saved states depend on them, so a change to one is a new
format version.
"""

import math
from typing import Any, NamedTuple

from ...functional.wiring._motifs import BIAS_NEURONS, MotifWiring

RATE_SCALE = 10.0  # on the rates, to about undo the reservoirs' gains
NORM_EPS = 0.1  # outputs whose mean square is well below this are not normalised
OUTPUT_SCALE = 0.6  # the largest root mean square of an output
# Gates that start in their nonlinear range pick out rare events sooner, but overfit sooner too.
MIDDLE: dict[str, Any] = {
    "lr_multipliers": (3.3, 3.3),
    "init_scale": 2.5,
    "gate_bias": -1.0,
    "swish": True,
}
EXIT: dict[str, Any] = {"lr_multipliers": (1.4, 1.4), "init_scale": 0.6, "gate_bias": 0.4}

_MIDDLE_SHARE = 0.3  # of the width: the channels that are the slow reservoir's input
_OUTPUTS_PER_GATE = 4  # of the entry, where more gates cost time and gain nothing
_SHORT_LINE, _LONG_LINE, _LONG_SHARE = 3, 12, 0.2  # a long line leaves three channels without one
_RELAY_WEIGHT = 0.03  # stronger relays would drown out the slow neurons


class _Preset(NamedTuple):
    """How a block divides its attention between the present and the past."""

    entry_lr_multiplier: float
    entry_init_scale: float
    entry_weight_norm: bool
    delayed_share: float  # of the fast neurons
    fast_longest: float
    slow_share: float  # of all neurons
    slow_gain: float  # low, or a long sum of a steady input would saturate the neuron


# With a few channels the information lies along time, and a row of the entry has too little
# direction to learn at a fixed norm. With many, strong long sums mostly help to overfit.
_FEW_INPUTS = 3
_FEW = _Preset(1.1, 1.6, False, 0.62, 100, 0.38, 0.1)
_MANY = _Preset(0.6, 0.9, True, 0.72, 50, 0.3, 0.05)


class Plan(NamedTuple):
    entry: dict[str, Any]  # options of its `GatedLinear`
    fast: MotifWiring
    slow: MotifWiring


def plan_block(inputs: int, size: int, neurons: int) -> Plan:
    preset = _FEW if inputs <= _FEW_INPUTS else _MANY
    # The fewer the inputs, the less a step of the optimiser moves the product. Make up for that.
    multiplier = preset.entry_lr_multiplier * math.sqrt(size / inputs)
    entry = {
        "gates": math.ceil(size / _OUTPUTS_PER_GATE),
        "lr_multipliers": (multiplier, 4 * multiplier),
        "init_scale": preset.entry_init_scale,
        "gate_bias": -1.3,
        "weight_norm": preset.entry_weight_norm,
    }
    slow, middle = max(round(preset.slow_share * neurons), 3), max(round(_MIDDLE_SHARE * size), 4)
    fast, gain = neurons - slow, preset.slow_gain
    lines = _delay_lines(int(preset.delayed_share * (fast - BIAS_NEURONS)))
    # Relays show the exit what the middle GLU finds now, beside the sums of it.
    relays = [1] * min(middle, (slow - BIAS_NEURONS) * 2 // 3)
    return Plan(
        entry,
        MotifWiring(
            size,
            fast,
            lines,
            paired=1.0,
            shortest=1,
            longest=preset.fast_longest,
            gain=0.12,
            taper=1.0,
        ),
        MotifWiring(
            middle,
            slow,
            relays,
            paired=0.8,
            shortest=10,
            longest=3000,
            gain=gain,
            taper=0.8,
            line_gain=_RELAY_WEIGHT / gain,
        ),
    )


def _delay_lines(neurons: int) -> list[int]:
    """Their lengths: mostly short, so that many channels have one."""
    count = max(round(_LONG_SHARE * neurons / _LONG_LINE), 1)
    long = [min(_LONG_LINE, math.ceil(neurons / 2))] * count
    return long + [_SHORT_LINE] * ((neurons - sum(long)) // _SHORT_LINE)
