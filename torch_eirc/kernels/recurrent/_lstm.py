"""A block of `EIReservoirLSTM`, with an operator for tracers so that they never unroll it.

Exported programs name the operator, so its schema and its block are part of a saved format.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._runtime._autocast import full_precision
from ..._runtime._torch import ONNX_KEEPS_LOOPS, in_onnx_export, under_transform
from ...functional.recurrent._block import Block
from ...functional.recurrent._lstm import lstm_block, run_lstm_block
from ...functional.recurrent._steps import Steps
from ._fused import (
    check_block,
    fused_block,
    is_recorded,
    is_unobserved,
    must_see_steps,
    pass_for,
    unfused_gradients,
)

_ARGUMENTS = (
    "str backend, Tensor? batch_sizes, bool batch_first, bool reverse, Tensor inputs, Tensor h, "
    "Tensor c, Tensor weight_ih, Tensor? bias_ih, Tensor weight_hh, Tensor? bias_hh"
)
_SETTINGS = 4  # the arguments before a block's own


def run(backend: str, steps: Steps, *arguments: Any) -> tuple[Tensor, Tensor]:
    """The outputs and the last `c`, from the inputs, `h`, `c` and the four parameters."""
    if in_onnx_export():
        _check_onnx(steps, arguments[0])
        return _unfused(steps, *arguments)
    if under_transform():
        return _unfused(steps, *arguments)
    if not is_unobserved(arguments):
        # A trace must not depend on whether gradients were on. The backward pass can record too.
        recording = is_recorded(arguments) and not torch.jit.is_tracing()
        return torch.ops.torch_eirc.lstm_block(backend, *steps, *arguments, recording)[:2]
    block, tensors = _block_for(arguments), _with_gains(arguments)
    if kind := pass_for(backend, arguments[0]):
        return fused_block(kind, partial(run_lstm_block, block, steps), block, steps, *tensors)
    check_block(block, steps, *tensors)
    return run_lstm_block(block, steps, *tensors)


def _check_onnx(steps: Steps, inputs: Tensor) -> None:
    """Refuse what would silently be fixed to the example's length."""
    if torch.jit.is_tracing():
        reason = "with the TorchScript exporter; pass dynamo=True"
    elif steps.batch_sizes is not None:
        reason = "on a PackedSequence; export it for padded input"
    elif not (ONNX_KEEPS_LOOPS or isinstance(inputs.shape[int(steps.batch_first)], int)):
        reason = "at a dynamic length before torch 2.9; upgrade torch, or export one step"
    else:
        return
    raise NotImplementedError(f"EIReservoirLSTM cannot be exported to ONNX {reason}")


def _block_for(arguments: Sequence[Any]) -> Block:
    inputs, h, c = arguments[:3]
    return lstm_block(int(inputs.shape[-1]), int(c.shape[-1]), int(h.shape[-1]))


def _with_gains(arguments: Sequence[Any]) -> list[Any]:
    """A block's tensors, of which this one lacks the log gains."""
    return [*arguments[:5], None, *arguments[5:], None]


def _unfused(steps: Steps, *arguments: Any) -> tuple[Tensor, Tensor]:
    return run_lstm_block(_block_for(arguments), steps, *_with_gains(arguments))


def _forward(backend: str, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    steps, arguments, recording = Steps(*rest[:3]), rest[3:-1], rest[-1]
    block, tensors = _block_for(arguments), _with_gains(arguments)
    check_block(block, steps, *tensors)
    with full_precision(arguments[0].device), torch.no_grad():
        if kind := pass_for(backend, arguments[0]):
            return kind(block, steps, tensors[0], tensors[3:]).forward(recording, *tensors)
        outputs, c = run_lstm_block(block, steps, *tensors)
    return outputs.contiguous(), c.contiguous(), _fake_forward(backend, *rest)[2].zero_()


def _fake_forward(backend: str, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    (inputs, h, c), recording = rest[3:6], rest[-1]
    width = sum(_block_for(rest[3:]).tape_widths) if recording else 0
    tape = inputs.new_empty(inputs.numel() // inputs.shape[-1], width)
    return inputs.new_empty(*inputs.shape[:-1], h.shape[1]), c.new_empty(c.shape), tape


def _backward(backend: str, *rest: Any) -> list[Tensor]:
    steps, arguments, (needed, tape, *upstream) = Steps(*rest[:3]), rest[3:-4], rest[-4:]
    block, tensors = _block_for(arguments), _with_gains(arguments)
    check_block(block, steps, *tensors)
    expected = _fake_forward(backend, *rest[:-4], bool(tape.shape[-1]))
    for given, like in zip((*upstream, tape), expected, strict=True):
        if (given.shape, given.dtype, given.device) != (like.shape, like.dtype, like.device):
            raise ValueError("expected gradients and a tape like the results of lstm_block")
    with full_precision(tape.device):
        if not (kind := pass_for(backend, arguments[0])):
            grads = unfused_gradients(partial(_unfused, steps), needed, upstream, arguments, True)
            return [
                grad.clone(memory_format=torch.contiguous_format)
                for grad in grads
                if grad is not None
            ]
        fused, wanted = kind(block, steps, tensors[0], tensors[3:]), _with_gains(needed)
        if not tape.shape[1]:  # the program was traced without gradients
            tape = fused.forward(True, *tensors)[2]
        grads = fused.backward(wanted, tape, upstream, *tensors)
    return [grad for grad, need in zip(grads, wanted, strict=True) if need]


def _fake_backward(backend: str, *rest: Any) -> list[Tensor]:
    pairs = zip(rest[3:-4], rest[-4], strict=True)
    return [tensor.new_empty(tensor.shape) for tensor, need in pairs if need]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.backend, batch_sizes, *ctx.order = inputs[:_SETTINGS]
    ctx.mark_non_differentiable(output[2])
    ctx.save_for_backward(batch_sizes, output[2], *inputs[_SETTINGS:-1])


def _gradients(ctx: Any, *upstream: Tensor) -> tuple[Any, ...]:
    batch_sizes, tape, *arguments = ctx.saved_tensors
    steps, needed = Steps(batch_sizes, *ctx.order), list(ctx.needs_input_grad[_SETTINGS:-1])
    if must_see_steps():
        grads = unfused_gradients(partial(_unfused, steps), needed, upstream[:2], arguments)
    else:
        backward = torch.ops.torch_eirc.lstm_block_backward
        found = iter(backward(ctx.backend, *steps, *arguments, needed, tape, *upstream[:2]))
        grads = [next(found) if need else None for need in needed]
    return *(None,) * _SETTINGS, *grads, None


def _transparent(backend: str, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    outputs, c = _unfused(Steps(*rest[:3]), *rest[3:-1])
    return outputs, c, c.new_empty(0, 0)


for name, schema, real, fake in (
    ("lstm_block", "bool recording) -> (Tensor, Tensor, Tensor)", _forward, _fake_forward),
    (
        "lstm_block_backward",
        "bool[] needed, Tensor tape, Tensor outputs_grad, Tensor c_grad) -> Tensor[]",
        _backward,
        _fake_backward,
    ),
):
    torch.library.define(f"torch_eirc::{name}", f"({_ARGUMENTS}, {schema}")
    torch.library.impl(f"torch_eirc::{name}", "default", real)
    torch.library.register_fake(f"torch_eirc::{name}", fake)
torch.library.register_autograd("torch_eirc::lstm_block", _gradients, setup_context=_save)
# An exported program calls the operator itself, and `torch.func.jvp` would take it for a constant.
torch.library.impl("torch_eirc::lstm_block", "FuncTorchDynamicLayerFrontMode", _transparent)
