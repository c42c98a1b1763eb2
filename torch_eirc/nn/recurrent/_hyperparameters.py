"""The sizes and constants of a block of `EIReservoirRNN`.

They were chosen on validation data. Saved states depend on them, so a change to one is a new
format version.
"""

import math
from typing import Any, NamedTuple

from ...functional.wiring._motifs import PACEMAKERS, MotifWiring

RATE_SCALE = 10.0  # on the rates, to about undo the reservoirs' gains
SOFTNESS = 0.1  # outputs whose mean square is well below this are not normalised
OUTPUT_SCALE = 0.6  # the largest root mean square of an output
# Gates that start in their nonlinear range pick out rare events sooner, but overfit sooner too.
MIDDLE: dict[str, Any] = {"paces": (3.3, 3.3), "start": 2.5, "gate_bias": -1.0, "swish": True}
EXIT: dict[str, Any] = {"paces": (1.4, 1.4), "start": 0.6, "gate_bias": 0.4}

_MIDDLE_SHARE = 0.3  # of the width: the channels that the slow reservoir hears
_OUTPUTS_PER_GATE = 4  # of the entry, where more gates cost time and gain nothing
_SHORT_LINE, _LONG_LINE, _LONG_SHARE = 3, 12, 0.2  # a long line leaves three channels without one
_RELAY_WEIGHT = 0.03  # louder relays would drown out the slow neurons


class _Balance(NamedTuple):
    """How a block divides its attention between the present and the past."""

    entry_pace: float
    entry_start: float
    entry_normalised: bool
    delayed_share: float  # of the fast neurons
    fast_longest: float
    slow_share: float  # of all neurons
    slow_gain: float  # low, or a long sum of a steady input would saturate the neuron


# With a few channels the information lies along time, and a row of the entry has too little
# direction to learn at a fixed length. With many, strong long sums mostly help to overfit.
_FEW_INPUTS = 3
_FEW = _Balance(1.1, 1.6, False, 0.62, 100, 0.38, 0.1)
_MANY = _Balance(0.6, 0.9, True, 0.72, 50, 0.3, 0.05)


class Plan(NamedTuple):
    entry: dict[str, Any]  # options of its `GatedMap`
    fast: MotifWiring
    slow: MotifWiring


def plan_block(inputs: int, size: int, neurons: int) -> Plan:
    balance = _FEW if inputs <= _FEW_INPUTS else _MANY
    # The fewer the inputs, the less a step of the optimiser moves the product. Make up for that.
    pace = balance.entry_pace * math.sqrt(size / inputs)
    entry = {
        "gates": math.ceil(size / _OUTPUTS_PER_GATE),
        "paces": (pace, 4 * pace),
        "start": balance.entry_start,
        "gate_bias": -1.3,
        "normalised": balance.entry_normalised,
    }
    slow, middle = max(round(balance.slow_share * neurons), 3), max(round(_MIDDLE_SHARE * size), 4)
    fast, gain = neurons - slow, balance.slow_gain
    lines = _delay_lines(int(balance.delayed_share * (fast - PACEMAKERS)))
    # Relays show the exit what the middle map finds now, beside the sums of it.
    relays = [1] * min(middle, (slow - PACEMAKERS) * 2 // 3)
    return Plan(
        entry,
        MotifWiring(
            size,
            fast,
            lines,
            paired=1.0,
            shortest=1,
            longest=balance.fast_longest,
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
