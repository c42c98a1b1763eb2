"""One layer of `EIReservoirRNN`, in one direction."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import glu, linear, rms_norm, silu

from .._batch import Batch, strict_batch
from .._torch import is_observed, seed_from_torch
from ..functional.wiring._motifs import STEEPNESS, MotifWiring
from ..kernels import _ops as ops
from ..kernels._block import Constants, fused_block, is_worth_fusing
from ._layer import EIReservoirLayer, watch_for_pass

FAST = {"paired": 0.35, "delayed": 0.6, "shortest": 1, "longest": 100, "gain": 0.25, "taper": 1.0}
# A low gain, since a long sum of a steady input would saturate the neuron and stop its gradient.
SLOW = {"paired": 0.5, "delayed": 0.0, "shortest": 8, "longest": 3000, "gain": 0.06, "taper": 0.8}
FAST_SCALE, SLOW_SCALE = 4.0, 16.0  # on the rates, to about undo those gains
SLOW_SHARE = 0.25  # of the neurons
MIDDLE_SHARE = 0.25  # of the width: the channels that the slow reservoir hears
# Gates that start in their nonlinear range pick out rare events sooner, but overfit sooner too.
MIDDLE_FACTOR, MIDDLE_START = 3.0, 2.0
SOFTNESS = 0.3  # outputs whose mean square is well below this are not normalised
ADAPTATION_RATE = 1e-5  # slow neurons sum a change of their inhibition over many steps


class GatedMap(nn.Module):
    """The weights of `size` values and their gates.

    Their product is multiplied by `factor`. Adam's steps have one size for all weights, so that
    sets how fast this map learns. The first weights are `start` times those of `nn.Linear`.
    """

    def __init__(
        self, inputs: int, size: int, factor: float, start: float, seed: int | None, **place: Any
    ) -> None:
        super().__init__()
        self.factor, self.start, self.seed = factor, start, seed
        self.weight = nn.Parameter(torch.empty(2 * size, inputs, **place))
        self.bias = nn.Parameter(torch.empty(2 * size, **place))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        generator = np.random.default_rng(seed_from_torch() if self.seed is None else self.seed)
        bound = self.start / math.sqrt(self.weight.shape[1])
        with torch.no_grad():
            for parameter in (self.weight, self.bias):
                values = torch.from_numpy(generator.uniform(-bound, bound, parameter.shape))
                parameter.copy_(values.to(parameter.dtype).to(parameter.device))

    def forward(self) -> tuple[Tensor, Tensor]:
        """The weight and bias. Asking by a call lets pruning and other hooks prepare them."""
        return self.weight, self.bias

    def extra_repr(self) -> str:
        return f"{self.weight.shape[1]}, {len(self.weight) // 2}"


class ReservoirBlock(nn.Module):
    """Three gated maps without memory, around a fast and a slow reservoir:

    u = glu(entry x)
    f = fast(u)
    s = slow(swiglu(middle f))
    y = rms_norm(u + glu(exit [f, s]))

    Rates are measured from their targets, and scaled up. Saved states depend on this module's
    constants, so a change to one is a new format version.
    """

    def __init__(
        self, inputs: int, size: int, neurons: int, seed: int | None, **place: Any
    ) -> None:
        super().__init__()
        slow, middle = max(round(SLOW_SHARE * neurons), 3), max(round(MIDDLE_SHARE * size), 4)
        fast, seeds = neurons - slow, child_seeds(seed, 5)
        # With few inputs a step of the optimiser moves the product little, so make up for that.
        factor = math.sqrt(size / inputs)
        self.entry = GatedMap(inputs, size, factor, 1 / factor, seeds[0], **place)
        self.fast = _reservoir(MotifWiring(size, fast, **FAST), seeds[1], place)
        self.middle = GatedMap(fast, middle, MIDDLE_FACTOR, MIDDLE_START, seeds[2], **place)
        self.slow = _reservoir(MotifWiring(middle, slow, **SLOW), seeds[3], place)
        self.exit = GatedMap(neurons, size, 1.0, 1.0, seeds[4], **place)

    def forward(self, batch: Batch, state: Tensor | None) -> tuple[Tensor, Tensor]:
        """Outputs (B, T, H) and the last potentials (B, N), from the first ones."""
        maps = self.entry, self.middle, self.exit
        weights = [tensor for gated in maps for tensor in gated()]
        layers = self.fast, self.slow
        watches = [watch_for_pass(one) for one in layers] if _can_fuse(batch.data, weights) else []
        if not (watches and all(watches)):
            return self._plain(batch, batch.data, state, *weights)
        constants = Constants([gated.factor for gated in maps], (FAST_SCALE, SLOW_SCALE), SOFTNESS)
        plain = partial(self._plain, batch.holding(batch.data.new_empty(0)))  # the form alone
        return fused_block(plain, watches, constants, batch.lengths, batch.data, state, *weights)

    def _plain(
        self, form: Batch, inputs: Tensor, state: Tensor | None, *weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        entry, middle, exit = weights[0:2], weights[2:4], weights[4:6]
        sizes = [self.fast.hidden_size, self.slow.hidden_size]
        states = (None, None) if state is None else state.split(sizes, 1)
        gated = glu(linear(inputs, *(self.entry.factor * part for part in entry)))
        fast, fast_state = _activity(self.fast, form, gated, states[0])
        fast = FAST_SCALE * fast
        value, gate = linear(fast, *(self.middle.factor * part for part in middle)).chunk(2, -1)
        slow, slow_state = _activity(self.slow, form, value * silu(gate), states[1])
        both = torch.cat([fast, SLOW_SCALE * slow], -1)
        summed = gated + glu(linear(both, *(self.exit.factor * part for part in exit)))
        outputs = rms_norm(summed, summed.shape[-1:], eps=SOFTNESS)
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
    """The layer's centred rates (B, T, N). Packing keeps padding from its state and its hook."""
    if form.packed is None:
        rates, state = layer(drive, state)
    else:
        packed, state = layer(form.restore(drive), state)
        rates = strict_batch("rates", packed, layer.hidden_size, drive.device, True).data
    return rates - layer.target_rate, state
