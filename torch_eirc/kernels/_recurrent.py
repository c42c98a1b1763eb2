"""A block of `EIReservoirRNN` as one step of autograd, on the fused CPU loops."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs._arrays import array_of
from .._runtime._torch import under_transform
from ..functional._glu import GLUConfig


class BlockConfig(NamedTuple):
    """The constants around a block's weights."""

    glus: Sequence[GLUConfig]
    rate_scale: float  # on the rates, less their targets
    norm_eps: float
    output_scale: float


def is_worth_fusing(inputs: Tensor, weights: Sequence[Tensor]) -> bool:
    from .cpu.recurrent._block import beats_torch

    if inputs.dtype not in (torch.float32, torch.float64):
        return False
    alike = all(weight.dtype == inputs.dtype and weight.is_cpu for weight in weights)
    return alike and beats_torch(len(inputs), sum(map(Tensor.numel, weights)), inputs.itemsize)


def fused_block(
    unfused: Callable[..., tuple[Tensor, Tensor]],
    caches: Sequence[Any],
    config: BlockConfig,
    lengths: Tensor | None,
    *tensors: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """`unfused(*tensors)`: of the inputs, the state or None, and the three GLUs' parameters."""
    _check_sizes([cache.layouts.arrays for cache in caches], config.glus, *tensors)
    recording = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
    return _Block.apply(unfused, caches, config, lengths, recording, *tensors)


def _check_sizes(
    networks: Sequence[Any], glus: Sequence[GLUConfig], inputs: Any, state: Any, *weights: Any
) -> None:
    """The loops trust these, and a user may have replaced a parameter or a reservoir."""
    (fast, size), (slow, middle) = (network.input_weight.shape for network in networks)
    columns = inputs.shape[2], fast, fast + slow
    expected = [(glu.size + glu.gates, n) for glu, n in zip(glus, columns, strict=True)]
    shapes = [shape for full in expected for shape in (full, full[:1], full[:1])]
    found = [tuple(weight.shape) for weight in weights]
    outputs_fit = [glu.size for glu in glus] == [size, middle, size]
    state_fits = state is None or state.shape == (len(inputs), fast + slow)
    if found != shapes or not (outputs_fit and state_fits):
        raise ValueError(
            f"expected parameters of shapes {shapes} and a state to match, got {found}"
        )
    if any(network.leak.itemsize != inputs.dtype.itemsize for network in networks):
        raise ValueError(f"expected reservoirs of the parameters' dtype, {inputs.dtype}")


class _Block(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, Tensor]:
        from .cpu.recurrent._block import BlockPass
        from .cpu.recurrent._packing import GLUParameters

        ctx.unfused, caches, config, lengths, recording, inputs, state, *weights = arguments
        batch, steps, channels = inputs.shape
        length = np.full(batch, steps) if lengths is None else lengths.numpy().clip(1, steps)
        if state is None:
            first = np.tile(np.concatenate([cache.start for cache in caches]), (batch, 1))
        else:
            first = array_of(state)

        layouts = [cache.layouts for cache in caches]
        targets = np.concatenate([one.arrays.target_rate for one in layouts])
        fast, units = len(caches[0].start), np.full_like(targets, config.rate_scale)
        identity = np.ones(channels, targets.dtype), np.zeros(channels, targets.dtype)
        affine = identity, (units[:fast], targets[:fast]), (units, targets)
        arrays = [array_of(weight) for weight in weights]
        parameters = [
            GLUParameters._make([*arrays[3 * k : 3 * k + 3], glu, *affine[k]])
            for k, glu in enumerate(config.glus)
        ]
        norm = config.norm_eps, config.output_scale
        ctx.run = BlockPass(layouts, norm, length.astype(np.int64), recording)
        results = ctx.run.forward(parameters, array_of(inputs), first, ctx.needs_input_grad[5])
        outputs, last, tapes = map(torch.from_numpy, results)
        ctx.save_for_backward(inputs, state, *weights, tapes)  # so that `backward` frees the tapes
        return outputs, last

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        *tensors, tapes = ctx.saved_tensors
        needed = ctx.needs_input_grad[5:]
        # With create_graph=True, or a transform of the backward pass, every step must be seen.
        if torch.is_grad_enabled() or under_transform():
            return (None,) * 5 + _unfused_gradients(ctx.unfused, tensors, needed, upstream)
        grads = ctx.run.backward(array_of(tapes), *map(array_of, upstream), needed[1])
        return (None,) * 5 + tuple(None if g is None else torch.from_numpy(g) for g in grads)


def _unfused_gradients(
    unfused: Callable[..., Any], tensors: list[Tensor], needed: Sequence[bool], upstream: Any
) -> tuple[Tensor | None, ...]:
    wanted = [tensor for tensor, need in zip(tensors, needed, strict=True) if need]
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        grads = iter(
            torch.autograd.grad(unfused(*tensors), wanted, upstream, create_graph=create_graph)
        )
    return tuple(next(grads) if need else None for need in needed)
