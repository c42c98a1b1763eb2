"""One step of a stream on the fused loops: scaling, reservoir and readout.

The equations are those of `nn/readout/_scaling.py` and `read_out`.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._ellpack import Array
from .._jit import loop
from .._lanes import dot
from ..reservoir._layer_cache import LayerCache
from ..reservoir._short_run import ShortRun, compiled

Arrays = tuple[Array, ...]


class Units(NamedTuple):
    """The buffers of a `Scaling`."""

    differenced: Array
    input_mean: Array
    input_scale: Array
    carry: Array
    output_mean: Array
    output_scale: Array

    @classmethod
    def unchanged(cls, inputs: int, outputs: int) -> "Units":
        ingoing = np.zeros(inputs, bool), np.zeros(inputs), np.ones(inputs)
        return cls(*ingoing, np.zeros((outputs, inputs)), np.zeros(outputs), np.ones(outputs))


@loop
def _enter(units: Units, raw: Array, previous: Array, fresh: Array, drive: Array) -> bool:
    """Fill `drive`. Only if it is all finite does `raw` become the `previous` input."""
    differenced, mean, scale = units[:3]
    for b in range(len(raw)):
        for k in range(len(mean)):
            value = raw[b, k]
            if differenced[k]:
                value -= value - mean[k] if fresh[0] else previous[b, k]
            drive[b, k] = (value - mean[k]) / scale[k]
            if not math.isfinite(drive[b, k]):
                return False
    for b in range(len(raw)):
        for k in range(len(mean)):
            previous[b, k] = raw[b, k]
    fresh[0] = False
    return True


@loop
def _leave(
    carry: Array, affine: Arrays, seen: Arrays, outputs: Array, weight: Array, bias: Array
) -> bool:
    """Fill `outputs`, unless the readout has the wrong shape."""
    raw, drive, rates = seen
    size, count = rates.shape[1], outputs.shape[1]
    features = weight.shape[1]
    if len(weight) != count or len(bias) != count or features not in (size, size + raw.shape[1]):
        return False
    for b in range(len(raw)):
        for k in range(count):
            value = dot(weight[k, :size], rates[b], 1, 0) + dot(weight[k, size:], drive[b], 1, 0)
            value += bias[k]
            outputs[b, k] = value * affine[1][k] + affine[0][k] + dot(carry[k], raw[b], 1, 0)
    return True


class FusedStep:
    """The arrays of `count` sequences. Fill `raw`, then `enter`, `advance` and perhaps `leave`."""

    def __init__(self, cache: LayerCache, count: int, outputs: int, units: Units | None) -> None:
        plain, shape = Units.unchanged(cache.channels, outputs), (count, cache.channels)
        units = units or plain
        if [part.shape for part in units] != [part.shape for part in plain]:
            raise ValueError(f"scaling: expected one for {shape[1]} inputs and {outputs} outputs")
        short = ShortRun(cache.layouts.quickest(), (count, 1, cache.channels))
        self.potential, self.rates, self.drive = short.state, short.state.copy(), short.inputs[:, 0]
        self.raw, self.previous, self.fresh = np.zeros(shape), np.zeros(shape), np.ones(1, bool)
        self.potential[:], self.outputs = cache.start, np.zeros((count, outputs))
        entering = units, self.raw, self.previous, self.fresh, self.drive
        self.enter = partial(compiled(_enter, *entering), *entering)
        self.advance = partial(short.run, self.rates)
        # It takes the weight and bias, which learning replaces at every step.
        affine, seen = (units.output_mean, units.output_scale), (self.raw, self.drive, self.rates)
        self.leave = partial(_leave, units.carry, affine, seen, self.outputs)
