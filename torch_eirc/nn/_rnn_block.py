"""One layer of `EIReservoirRNN`, in one direction."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import rms_norm

from .._batch import Batch, strict_batch
from .._torch import is_observed
from ..functional.wiring._motifs import PACEMAKERS, STEEPNESS, MotifWiring
from ..kernels import _ops as ops
from ..kernels._block import Constants, fused_block, is_worth_fusing
from ._gated import GatedMap, apply_map
from ._layer import EIReservoirLayer, watch_for_pass

FAST = {"paired": 1.0, "shortest": 1, "longest": 50, "gain": 0.12, "taper": 1.0}
# A low gain, since a long sum of a steady input would saturate the neuron and stop its gradient.
SLOW = {"paired": 0.8, "shortest": 10, "longest": 3000, "gain": 0.05, "taper": 0.8}
RATE_SCALE = 10.0  # to about undo those gains
RELAY_GAIN = 0.6  # louder relays would drown out the slow neurons
SLOW_SHARE = 0.3  # of the neurons
MIDDLE_SHARE = 0.3  # of the width: the channels that the slow reservoir hears
DELAYED_SHARE = 0.72  # of the fast neurons
SHORT_LINE, LONG_LINE, LONG_SHARE = 3, 12, 0.2  # each long line costs three other channels
OUTPUTS_PER_GATE = 4  # of the entry, where more gates cost time and gain nothing
FEW_INPUTS = 3  # a row of so few weights has too little direction to learn at a fixed length
# Gates that start in their nonlinear range pick out rare events sooner, but overfit sooner too.
MIDDLE: dict[str, Any] = {"paces": (3.3, 3.3), "start": 2.5, "gate_bias": -1.0, "swish": True}
EXIT: dict[str, Any] = {"paces": (1.4, 1.4), "start": 0.6, "gate_bias": 0.4}
SOFTNESS = 0.1  # outputs whose mean square is well below this are not normalised
OUTPUT_SCALE = 0.6  # about the size of a trained LSTM's outputs
ADAPTATION_RATE = 1e-5  # slow neurons sum a change of their inhibition over many steps


class ReservoirBlock(nn.Module):
    """Three gated maps without memory, around a fast and a slow reservoir:

    u = entry(x)
    f = fast(u)
    s = slow(middle(f))
    y = rms_norm(u + exit([f, s]))

    Rates are measured from their targets, and scaled up. Saved states depend on this module's
    constants, so a change to one is a new format version.
    """

    def __init__(
        self, inputs: int, size: int, neurons: int, seed: int | None, **place: Any
    ) -> None:
        super().__init__()
        slow, middle = max(round(SLOW_SHARE * neurons), 3), max(round(MIDDLE_SHARE * size), 4)
        fast, seeds = neurons - slow, child_seeds(seed, 5)
        self.entry = _entry(inputs, size, seeds[0], place)
        self.fast = _reservoir(MotifWiring(size, fast, _delay_lines(fast), **FAST), seeds[1], place)
        self.middle = GatedMap(fast, middle, middle, seeds[2], place, **MIDDLE)
        # Relays show the exit what the middle map finds now, beside the sums of it.
        relays = [1] * min(middle, (slow - PACEMAKERS) * 2 // 3)
        wiring = MotifWiring(middle, slow, relays, line_gain=RELAY_GAIN, **SLOW)
        self.slow = _reservoir(wiring, seeds[3], place)
        self.exit = GatedMap(neurons, size, size, seeds[4], place, **EXIT)

    def forward(self, batch: Batch, state: Tensor | None) -> tuple[Tensor, Tensor]:
        """Outputs (B, T, H) and the last potentials (B, N), from the first ones."""
        maps = self.entry, self.middle, self.exit
        weights = [tensor for gated in maps for tensor in gated()]
        layers = self.fast, self.slow
        watches = [watch_for_pass(one) for one in layers] if _can_fuse(batch.data, weights) else []
        if not (watches and all(watches)):
            return self._plain(batch, batch.data, state, *weights)
        constants = Constants([gated.form for gated in maps], RATE_SCALE, SOFTNESS, OUTPUT_SCALE)
        plain = partial(self._plain, batch.holding(batch.data.new_empty(0)))  # the form alone
        return fused_block(plain, watches, constants, batch.lengths, batch.data, state, *weights)

    def _plain(
        self, form: Batch, inputs: Tensor, state: Tensor | None, *weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        entry, middle, exit = weights[0:3], weights[3:6], weights[6:9]
        sizes = [self.fast.hidden_size, self.slow.hidden_size]
        states = (None, None) if state is None else state.split(sizes, 1)
        gated = apply_map(self.entry.form, inputs, *entry)
        fast, fast_state = _activity(self.fast, form, gated, states[0])
        picked = apply_map(self.middle.form, fast, *middle)
        slow, slow_state = _activity(self.slow, form, picked, states[1])
        summed = gated + apply_map(self.exit.form, torch.cat([fast, slow], -1), *exit)
        outputs = OUTPUT_SCALE * rms_norm(summed, summed.shape[-1:], eps=SOFTNESS)
        return outputs, torch.cat([fast_state, slow_state], 1)


def _can_fuse(inputs: Tensor, weights: list[Tensor]) -> bool:
    """The fused loop calls no operator, so it must not run where something would notice."""
    if torch.compiler.is_compiling() or is_observed() or ops.under_autocast(inputs.device):
        return False
    plain = all(type(tensor) in (Tensor, nn.Parameter) for tensor in (inputs, *weights))
    return plain and inputs.is_cpu and is_worth_fusing(inputs, weights)


def child_seeds(seed: int | None, count: int) -> list[Any]:
    """Seeds for the parts of a module. Without one, each part follows `torch.manual_seed`."""
    if seed is None:
        return [None] * count
    return np.random.default_rng(seed).integers(2**62, size=count).tolist()


def _entry(inputs: int, size: int, seed: int | None, place: dict[str, Any]) -> GatedMap:
    few = inputs <= FEW_INPUTS
    # The fewer the inputs, the less a step of the optimiser moves the product. Make up for that.
    pace = (1.1 if few else 0.6) * math.sqrt(size / inputs)
    options: dict[str, Any] = {"start": 1.3 if few else 0.9, "normalised": not few}
    gates = math.ceil(size / OUTPUTS_PER_GATE)
    return GatedMap(
        inputs, size, gates, seed, place, paces=(pace, 4 * pace), gate_bias=-1.3, **options
    )


def _delay_lines(neurons: int) -> list[int]:
    """Their lengths: mostly short, so that many channels have one."""
    room = int(DELAYED_SHARE * (neurons - PACEMAKERS))
    long = [min(LONG_LINE, room // 2)] * max(round(LONG_SHARE * room / LONG_LINE), 1)
    return long + [SHORT_LINE] * ((room - sum(long)) // SHORT_LINE)


def _reservoir(wiring: MotifWiring, seed: int | None, place: dict[str, Any]) -> EIReservoirLayer:
    return EIReservoirLayer(
        wiring.input_size,
        wiring.hidden_size,
        wiring=wiring,
        steepness=STEEPNESS,
        adaptation_rate=ADAPTATION_RATE,
        seed=seed,
        **place,
    )


def _activity(
    layer: EIReservoirLayer, form: Batch, drive: Tensor, state: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The layer's scaled rates (B, T, N). Packing keeps padding from its state and its hook."""
    if form.packed is None:
        rates, state = layer(drive, state)
    else:
        packed, state = layer(form.restore(drive), state)
        rates = strict_batch("rates", packed, layer.hidden_size, drive.device, True).data
    return RATE_SCALE * (rates - layer.target_rate), state
