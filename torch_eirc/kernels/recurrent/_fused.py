"""A recurrent block as one step of autograd, on a back end's fused loops.

A block's tensors are the inputs, the previous outputs or None, the first potentials and
its weights.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._runtime._torch import is_observed, under_transform
from ...functional.recurrent._block import Block
from ...functional.recurrent._steps import Steps
from .._backends import is_fused, wants_triton

Unfused = Callable[..., tuple[Tensor, Tensor]]
_PLAIN = (Tensor, nn.Parameter, type(None))


def is_unobserved(tensors: Sequence[Any]) -> bool:
    """The loops are no operators, so they must not run where something would notice."""
    if torch.compiler.is_compiling() or is_observed():
        return False
    return all(type(tensor) in _PLAIN for tensor in tensors)


def pass_for(backend: str, inputs: Tensor) -> Any:
    """The `BlockPass` class of the back end that fuses a block on these inputs, or None."""
    device = inputs.device
    numba = is_fused(backend, device)
    if inputs.dtype not in (torch.float32, torch.float64) or not inputs.numel():
        return None
    if wants_triton(backend, device):
        from ..gpu._choice import triton_block_pass

        if kind := triton_block_pass(True, inputs.dtype, device):
            return kind
        numba = device.type == "cpu"
    return _cpu_pass() if numba else None


@functools.cache
def _cpu_pass() -> Any:
    from ..cpu.recurrent._block import BlockPass

    return BlockPass


def check_block(block: Block, steps: Steps, inputs: Tensor, *tensors: Any) -> None:
    """The loops trust these, and a user may have replaced a parameter or made a packed batch."""
    if (sizes := steps.batch_sizes) is not None:
        counts = sizes.numpy()
        if counts.sum() != len(inputs) or (counts < 1).any() or (counts[1:] > counts[:-1]).any():
            raise ValueError(
                f"input: expected batch_sizes that never rise and add up to {len(inputs)} rows; "
                "make the batch with pack_sequence or pack_padded_sequence"
            )
    count, outputs = steps.sequences(inputs), block.stages[-1].glu.size
    shapes = [(count, outputs), (count, sum(block.neurons)), *block.weight_shapes]
    fits = inputs.shape[-1] == block.input_size and inputs.dim() == 2 + (sizes is None)
    dtype, device = inputs.dtype, inputs.device
    for tensor, shape in zip(tensors, shapes, strict=True):
        if tensor is not None:
            fits &= tensor.shape == shape and tensor.dtype == dtype and tensor.device == device
    if not fits:
        found = [t if t is None else (tuple(t.shape), t.dtype, str(t.device)) for t in tensors]
        raise ValueError(
            f"expected parameters of shapes {shapes[2:]} and states of shapes {shapes[:2]}, in "
            f"{dtype} on {device}; got {found[2:]} and {found[:2]}"
        )


def fused_block(
    kind: Any, unfused: Unfused, block: Block, steps: Steps, *tensors: Any
) -> tuple[Tensor, Tensor]:
    """`unfused(*tensors)`: the outputs and the last potentials."""
    check_block(block, steps, *tensors)
    run = kind(block, steps, tensors[0], tensors[3:])
    if is_recorded(tensors):
        return _Fused.apply((run, unfused), *tensors)
    return run.forward(False, *tensors)[:2]


def is_recorded(tensors: Sequence[Any]) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: tuple[Any, ...], *tensors: Any) -> tuple[Tensor, Tensor]:
        ctx.run, ctx.unfused = call
        outputs, potentials, tape = ctx.run.forward(True, *tensors)
        ctx.save_for_backward(tape, *tensors)  # so that `backward` frees the tape
        return outputs, potentials

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        (tape, *tensors), needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if must_see_steps():
            return None, *unfused_gradients(ctx.unfused, needed, upstream, tensors)
        return None, *ctx.run.backward(needed, tape, upstream, *tensors)


def must_see_steps() -> bool:
    """In a backward pass: whether it has create_graph=True, or is itself being transformed."""
    return torch.is_grad_enabled() or under_transform()


def unfused_gradients(
    unfused: Unfused,
    needed: Sequence[bool],
    upstream: Sequence[Tensor],
    tensors: Sequence[Any],
    in_operator: bool = False,
) -> list[Tensor | None]:
    """Inside an operator autograd is off, and only `torch.func` can differentiate."""
    wanted, create_graph = [k for k, need in enumerate(needed) if need], torch.is_grad_enabled()

    def of_wanted(*values: Tensor) -> tuple[Tensor, Tensor]:
        given = dict(zip(wanted, values, strict=True))
        return unfused(*(given.get(k, tensor) for k, tensor in enumerate(tensors)))

    if in_operator or under_transform():
        grads = torch.func.vjp(of_wanted, *(tensors[k] for k in wanted))[1](tuple(upstream))
    else:
        with torch.enable_grad():
            # Views, or a weight's gradient would also count its path through the first state.
            views = [tensors[k].view_as(tensors[k]) for k in wanted]
            pairs = zip(of_wanted(*views), upstream, strict=True)
            results, given = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
            grads = torch.autograd.grad(results, views, given, create_graph=create_graph)
    found = iter(grads)
    return [next(found) if need else None for need in needed]
