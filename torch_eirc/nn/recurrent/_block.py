"""One layer of `EIReservoirRNN`, in one direction."""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from ..._runtime._autocast import under_autocast
from ...functional.recurrent._block import Block, Stage, motifs_of, run_block
from ...functional.recurrent._glu import GLUConfig
from ...functional.recurrent._steps import Steps
from ...functional.wiring._motifs import STEEPNESS, MotifWiring
from ...kernels._backends import wants_triton
from ...kernels.recurrent._fused import fused_block, is_unobserved, pass_for
from ..execution._fast_path import cache_of
from ..layer._layer import EIReservoirLayer, skips_call
from ._glu import GatedLinear
from ._hyperparameters import EXIT, MIDDLE, NORM_EPS, OUTPUT_SCALE, RATE_SCALE, plan_block
from ._triton_form import triton_form

ADAPTATION_RATE = 1e-5  # slow neurons sum a change of their inhibition over many steps

_fused_forms: weakref.WeakKeyDictionary[nn.Module, Any] = weakref.WeakKeyDictionary()


class ReservoirBlock(nn.Module):
    """The parameters and the two reservoirs of a `Block`, which has no shunts."""

    def __init__(
        self,
        inputs: int,
        size: int,
        neurons: int,
        seed: int | None,
        wiring_seed: int,
        **factory: Any,
    ) -> None:
        super().__init__()
        plan, seeds = plan_block(inputs, size, neurons), child_seeds(seed, 5)
        wiring_seeds = child_seeds(wiring_seed, 5)
        fast, middle = plan.fast.hidden_size, plan.slow.input_size
        self.entry = GatedLinear(inputs, size, seeds[0], factory, **plan.entry)
        self.fast = _reservoir(plan.fast, wiring_seeds[1], factory)
        self.middle = GatedLinear(fast, middle, seeds[2], factory, gates=middle, **MIDDLE)
        self.slow = _reservoir(plan.slow, wiring_seeds[3], factory)
        self.exit = GatedLinear(neurons, size, seeds[4], factory, gates=size, **EXIT)

    def forward(self, inputs: Tensor, state: Tensor | None, steps: Steps) -> tuple[Tensor, Tensor]:
        """The outputs and the last potentials (B, N), from the first ones."""
        glus = self.entry, self.middle, self.exit
        configs, weights = tuple(glu.config for glu in glus), [t for glu in glus for t in glu()]
        unfused = partial(self._unfused, configs, steps)
        layers = self.fast, self.slow
        if not (is_unobserved([inputs, state, *weights]) and all(map(skips_call, layers))):
            return unfused(inputs, None, state, *weights)
        if all(wants_triton(layer.backend, inputs.device) for layer in layers):
            dtype = weights[0].dtype
            if found := triton_form(layers, configs, inputs, dtype):
                # Autocast may have lowered these two.
                tensors = inputs.to(dtype), None, None if state is None else state.to(dtype)
                return fused_block(found[0], unfused, found[1], steps, *tensors, *weights)
        elif inputs.is_cpu and not under_autocast(inputs.device):
            kind, width = pass_for("numba", inputs), inputs.shape[-1]
            caches: list[Any] = [kind and cache_of(layer) for layer in layers]
            if all(caches) and (block := self._fused_form(width, configs, caches)):
                if state is None:
                    rest = torch.from_numpy(np.concatenate([cache.start for cache in caches]))
                    state = rest.expand(steps.sequences(inputs), -1)
                return fused_block(kind, unfused, block, steps, inputs, None, state, *weights)
        return unfused(inputs, None, state, *weights)

    def _fused_form(self, inputs: int, glus: Any, caches: list[Any]) -> Block | None:
        """Made anew only when a reservoir has changed, and so has other layouts."""
        key = inputs, glus, *(cache.layouts for cache in caches)
        known = _fused_forms.get(self)
        if known is None or known[0] != key:
            known = _fused_forms[self] = key, _block_of(inputs, glus, *key[2:])
        return known[1]

    def _unfused(
        self,
        glus: Sequence[GLUConfig],
        steps: Steps,
        inputs: Tensor,
        _: None,
        state: Any,
        *weights: Any,
    ) -> tuple[Tensor, Tensor]:
        """Torch's operations around ordinary calls of the two layers."""
        layers = self.fast, self.slow
        states = (
            (None, None) if state is None else state.split([one.hidden_size for one in layers], 1)
        )
        block = Block(inputs.shape[-1], tuple(Stage(glu) for glu in glus), NORM_EPS, OUTPUT_SCALE)
        reservoirs = [partial(_scaled_rates, layer, steps) for layer in layers]
        outputs, last = run_block(
            block, steps, steps.flipped(inputs), weights, reservoirs, states, None
        )
        return steps.flipped(outputs), last


def _block_of(inputs: int, glus: tuple[GLUConfig, ...], *layouts: Any) -> Block | None:
    """The block for two reservoirs' present contents, unless a user has rewired them."""
    networks = [one.arrays for one in layouts]
    motifs = [motifs_of(network, RATE_SCALE) for network in networks]
    sizes = [network.input_weight.shape[1] for network in networks]
    if None in motifs or [glu.size for glu in glus] != [*sizes, sizes[0]]:
        return None
    stages = (Stage(*pair) for pair in zip(glus, [*motifs, None], strict=True))
    return Block(inputs, tuple(stages), NORM_EPS, OUTPUT_SCALE)


def child_seeds(seed: int | None, count: int) -> list[Any]:
    """Seeds for the parts of a module. Without one, each part follows `torch.manual_seed`."""
    if seed is None:
        return [None] * count
    return np.random.default_rng(seed).integers(2**62, size=count).tolist()


def _reservoir(wiring: MotifWiring, seed: int, factory: dict[str, Any]) -> EIReservoirLayer:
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
    layer: EIReservoirLayer, steps: Steps, drive: Tensor, _: Tensor, state: Tensor | None
) -> tuple[Tensor, Tensor]:
    """A `Reservoir` that calls the layer, so that its hooks run."""
    if steps.batch_sizes is not None:
        packed, state = layer(PackedSequence(drive, steps.batch_sizes), state)
        rates = packed.data
    elif steps.batch_first:
        rates, state = layer(drive, state)
    else:
        rates, state = layer(drive.transpose(0, 1), state)
        rates = rates.transpose(0, 1)
    return RATE_SCALE * (rates - layer.target_rate), state
