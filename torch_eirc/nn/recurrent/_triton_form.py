"""A block of `EIReservoirRNN` in the form that the Triton back end takes."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...functional.recurrent._block import Block, Stage
from ...functional.recurrent._glu import GLUConfig
from ...kernels.gpu._choice import triton_block_pass
from ...kernels.gpu._launch import is_capturing
from ...kernels.gpu.recurrent._motifs import MotifBlock, MotifLayout, read_motifs
from ...kernels.recurrent._fused import is_unobserved
from ..execution._fast_path import buffers_of
from ..layer._layer import EIReservoirLayer
from ..state._exact_buffer import ExactBuffer
from ..state._kept import kept
from ._hyperparameters import NORM_EPS, OUTPUT_SCALE, RATE_SCALE


def triton_form(
    layers: Sequence[EIReservoirLayer],
    glus: tuple[GLUConfig, ...],
    inputs: Tensor,
    dtype: torch.dtype,
) -> tuple[Any, Block] | None:
    """What makes a pass with the layers' present values, and its block.

    None unless all is plainly in order. Ordinary calls of the layers then word the errors.
    """
    device = inputs.device
    if dtype not in (torch.float32, torch.float64) or glus[0].size != glus[-1].size:
        return None
    buffers = [buffers_of(layer) for layer in layers]
    for layer, own, glu in zip(layers, buffers, glus, strict=False):
        if not (own and _are_in_order(own, layer.hidden_size, glu.size, dtype, device)):
            return None
    if not (kind := triton_block_pass(False, dtype, device)):
        return None
    reservoirs = []
    for layer, (target, source, weight, _, *values) in zip(layers, buffers, strict=True):
        if not (layout := _layout_of(layer, target, source, values[0])):
            return None
        reservoirs.append(layout.filled([weight, *values]))
    block = _block_of(inputs.shape[-1], glus, tuple(layer.hidden_size for layer in layers))
    return functools.partial(kind, reservoirs=reservoirs), block


def _are_in_order(
    buffers: Sequence[Tensor], size: int, channels: int, dtype: torch.dtype, device: torch.device
) -> bool:
    target, source, weight, _, *rest = buffers
    links, values = (weight.numel(),), [weight, *rest]
    shapes = [links] * 4 + [(size, channels)] + [(size,)] * 3
    return (
        [buffer.shape for buffer in buffers] == shapes
        and all(buffer.device == device for buffer in buffers)
        and type(target) is type(source) is ExactBuffer
        and is_unobserved(values)
        and all(tensor.dtype == dtype and not tensor.requires_grad for tensor in values)
    )


def _layout_of(
    layer: EIReservoirLayer, target: Tensor, source: Tensor, inputs: Tensor
) -> MotifLayout | None:
    """Read again only after a write to the link ends or the input weights."""
    wiring, may_wait = (target, source, inputs), not is_capturing(target.device)
    steepness = float(layer.steepness)
    read = functools.partial(read_motifs, *wiring, steepness, RATE_SCALE)
    return kept(layer, "motifs", wiring, steepness, read if may_wait else None)


@functools.lru_cache(maxsize=256)
def _block_of(inputs: int, glus: tuple[GLUConfig, ...], sizes: tuple[int, ...]) -> Block:
    return MotifBlock(inputs, tuple(map(Stage, glus)), NORM_EPS, OUTPUT_SCALE, sizes)
