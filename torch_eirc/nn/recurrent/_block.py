"""One layer of `EIReservoirRNN`, in one direction."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import rms_norm

from ..._inputs._batch import Batch, strict_batch
from ..._runtime._torch import is_observed
from ...functional._glu import gated_linear
from ...functional.wiring._motifs import STEEPNESS, MotifWiring
from ...kernels import _ops as ops
from ...kernels._recurrent import BlockConfig, fused_block, is_worth_fusing
from ..layer._layer import EIReservoirLayer, cache_for_forward
from ._glu import GatedLinear
from ._hyperparameters import EXIT, MIDDLE, NORM_EPS, OUTPUT_SCALE, RATE_SCALE, plan_block

ADAPTATION_RATE = 1e-5  # slow neurons sum a change of their inhibition over many steps


class ReservoirBlock(nn.Module):
    """Three GLUs without memory, around a fast and a slow reservoir:

    u = entry(x)
    f = fast(u)
    s = slow(middle(f))
    y = rms_norm(u + exit([f, s]))

    Rates are measured from their targets, and scaled up.
    """

    def __init__(
        self, inputs: int, size: int, neurons: int, seed: int | None, **factory: Any
    ) -> None:
        super().__init__()
        plan, seeds = plan_block(inputs, size, neurons), child_seeds(seed, 5)
        fast, middle = plan.fast.hidden_size, plan.slow.input_size
        self.entry = GatedLinear(inputs, size, seeds[0], factory, **plan.entry)
        self.fast = _reservoir(plan.fast, seeds[1], factory)
        self.middle = GatedLinear(fast, middle, seeds[2], factory, gates=middle, **MIDDLE)
        self.slow = _reservoir(plan.slow, seeds[3], factory)
        self.exit = GatedLinear(neurons, size, seeds[4], factory, gates=size, **EXIT)

    def forward(self, batch: Batch, state: Tensor | None) -> tuple[Tensor, Tensor]:
        """Outputs (B, T, H) and the last potentials (B, N), from the first ones."""
        glus = self.entry, self.middle, self.exit
        weights = [tensor for glu in glus for tensor in glu()]
        layers = self.fast, self.slow
        caches = list(map(cache_for_forward, layers)) if _can_fuse(batch.data, weights) else []
        if not (caches and all(caches)):
            return self._unfused(batch, batch.data, state, *weights)
        config = BlockConfig([glu.config for glu in glus], RATE_SCALE, NORM_EPS, OUTPUT_SCALE)
        unfused = partial(self._unfused, batch.holding(batch.data.new_empty(0)))  # no data
        return fused_block(unfused, caches, config, batch.lengths, batch.data, state, *weights)

    def _unfused(
        self, layout: Batch, inputs: Tensor, state: Tensor | None, *weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        entry, middle, exit = weights[0:3], weights[3:6], weights[6:9]
        sizes = [self.fast.hidden_size, self.slow.hidden_size]
        states = (None, None) if state is None else state.split(sizes, 1)
        gated = gated_linear(self.entry.config, inputs, *entry)
        fast, fast_state = _scaled_rates(self.fast, layout, gated, states[0])
        picked = gated_linear(self.middle.config, fast, *middle)
        slow, slow_state = _scaled_rates(self.slow, layout, picked, states[1])
        summed = gated + gated_linear(self.exit.config, torch.cat([fast, slow], -1), *exit)
        outputs = OUTPUT_SCALE * rms_norm(summed, summed.shape[-1:], eps=NORM_EPS)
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


def _reservoir(wiring: MotifWiring, seed: int | None, factory: dict[str, Any]) -> EIReservoirLayer:
    return EIReservoirLayer(
        wiring.input_size,
        wiring.hidden_size,
        wiring=wiring,
        steepness=STEEPNESS,
        adaptation_rate=ADAPTATION_RATE,
        seed=seed,
        **factory,
    )


def _scaled_rates(
    layer: EIReservoirLayer, layout: Batch, drive: Tensor, state: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The layer's scaled rates (B, T, N). Packing keeps padding from its state and its hook."""
    if layout.packed is None:
        rates, state = layer(drive, state)
    else:
        packed, state = layer(layout.restore(drive), state)
        rates = strict_batch("rates", packed, layer.hidden_size, drive.device, True).data
    return RATE_SCALE * (rates - layer.target_rate), state
