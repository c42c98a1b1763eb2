"""One layer of `EIReservoirRNN`, in one direction."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import rms_norm

from ..._inputs._batch import Batch, strict_batch
from ..._runtime._torch import is_observed
from ...functional.wiring._motifs import STEEPNESS, MotifWiring
from ...kernels import _ops as ops
from ...kernels._recurrent import Constants, fused_block, is_worth_fusing
from ..layer._layer import EIReservoirLayer, watch_for_pass
from ._glu import GatedMap, apply_map
from ._hyperparameters import EXIT, MIDDLE, OUTPUT_SCALE, RATE_SCALE, SOFTNESS, plan_block

ADAPTATION_RATE = 1e-5  # slow neurons sum a change of their inhibition over many steps


class ReservoirBlock(nn.Module):
    """Three gated maps without memory, around a fast and a slow reservoir:

    u = entry(x)
    f = fast(u)
    s = slow(middle(f))
    y = rms_norm(u + exit([f, s]))

    Rates are measured from their targets, and scaled up.
    """

    def __init__(
        self, inputs: int, size: int, neurons: int, seed: int | None, **place: Any
    ) -> None:
        super().__init__()
        plan, seeds = plan_block(inputs, size, neurons), child_seeds(seed, 5)
        fast, middle = plan.fast.hidden_size, plan.slow.input_size
        self.entry = GatedMap(inputs, size, seeds[0], place, **plan.entry)
        self.fast = _reservoir(plan.fast, seeds[1], place)
        self.middle = GatedMap(fast, middle, seeds[2], place, gates=middle, **MIDDLE)
        self.slow = _reservoir(plan.slow, seeds[3], place)
        self.exit = GatedMap(neurons, size, seeds[4], place, gates=size, **EXIT)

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
