"""A block of `EIReservoirRNN` as one step of autograd, on the fused CPU loops."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs._arrays import array_of
from .._runtime._torch import under_transform

BIAS_PACE = 0.7  # on top of a row's own
FLOOR = 1e-4  # added to a row's squared relative length, so that a row of zeros divides safely


class Form(NamedTuple):
    """How a gated map reads its parameters. See `GatedMap`."""

    size: int
    gates: int
    value_pace: float
    gate_pace: float
    length: float  # of each row before its gain; 0 leaves the rows as they are
    swish: bool


class Constants(NamedTuple):
    """The constants around a block's weights."""

    forms: Sequence[Form]
    rate_scale: float  # on the rates, less their targets
    softness: float  # the epsilon of the normalisation
    output_scale: float


def is_worth_fusing(inputs: Tensor, weights: Sequence[Tensor]) -> bool:
    from .cpu.recurrent._block import pays

    if inputs.dtype not in (torch.float32, torch.float64):
        return False
    alike = all(weight.dtype == inputs.dtype and weight.is_cpu for weight in weights)
    return alike and pays(len(inputs), sum(map(Tensor.numel, weights)), inputs.dtype.itemsize)


def fused_block(
    plain: Callable[..., tuple[Tensor, Tensor]],
    watches: Sequence[Any],
    constants: Constants,
    lengths: Tensor | None,
    *tensors: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """`plain(*tensors)`: of the inputs, the state or None, and the three maps' parameters."""
    _check_sizes([watch.layouts.arrays for watch in watches], constants.forms, *tensors)
    recording = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
    return _Block.apply(plain, watches, constants, lengths, recording, *tensors)


def _check_sizes(
    networks: Sequence[Any], forms: Sequence[Form], inputs: Any, state: Any, *weights: Any
) -> None:
    """The loops trust these, and a user may have replaced a parameter or a reservoir."""
    (fast, size), (slow, middle) = (network.input_weight.shape for network in networks)
    columns = inputs.shape[2], fast, fast + slow
    expected = [(form.size + form.gates, n) for form, n in zip(forms, columns, strict=True)]
    shapes = [shape for full in expected for shape in (full, full[:1], full[:1])]
    found = [tuple(weight.shape) for weight in weights]
    outputs_fit = [form.size for form in forms] == [size, middle, size]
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
        from .cpu.recurrent._packing import Map

        ctx.plain, watches, constants, lengths, recording, inputs, state, *weights = arguments
        batch, steps, channels = inputs.shape
        length = np.full(batch, steps) if lengths is None else lengths.numpy().clip(1, steps)
        if state is None:
            first = np.tile(np.concatenate([watch.start for watch in watches]), (batch, 1))
        else:
            first = array_of(state)

        layouts = [watch.layouts for watch in watches]
        targets = np.concatenate([one.arrays.target_rate for one in layouts])
        fast, units = len(watches[0].start), np.full_like(targets, constants.rate_scale)
        unchanged = np.ones(channels, targets.dtype), np.zeros(channels, targets.dtype)
        seen = unchanged, (units[:fast], targets[:fast]), (units, targets)
        arrays = [array_of(weight) for weight in weights]
        maps = [
            Map._make([*arrays[3 * k : 3 * k + 3], form, *seen[k]])
            for k, form in enumerate(constants.forms)
        ]
        norm = constants.softness, constants.output_scale
        ctx.run = BlockPass(layouts, norm, length.astype(np.int64), recording)
        results = ctx.run.forward(maps, array_of(inputs), first, ctx.needs_input_grad[5])
        outputs, last, tapes = map(torch.from_numpy, results)
        ctx.save_for_backward(inputs, state, *weights, tapes)  # so that `backward` frees the tapes
        return outputs, last

    @staticmethod
    def backward(ctx: Any, *asked: Tensor) -> tuple[Tensor | None, ...]:
        *tensors, tapes = ctx.saved_tensors
        needed = ctx.needs_input_grad[5:]
        # With create_graph=True, or a transform of the backward pass, every step must be seen.
        if torch.is_grad_enabled() or under_transform():
            return (None,) * 5 + _plain_gradients(ctx.plain, tensors, needed, asked)
        grads = ctx.run.backward(array_of(tapes), *map(array_of, asked), needed[1])
        return (None,) * 5 + tuple(None if g is None else torch.from_numpy(g) for g in grads)


def _plain_gradients(
    plain: Callable[..., Any], tensors: list[Tensor], needed: Sequence[bool], asked: Any
) -> tuple[Tensor | None, ...]:
    wanted = [tensor for tensor, need in zip(tensors, needed, strict=True) if need]
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        grads = iter(torch.autograd.grad(plain(*tensors), wanted, asked, create_graph=create_graph))
    return tuple(next(grads) if need else None for need in needed)
