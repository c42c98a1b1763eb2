"""What the Triton kernels share. A block has one value for each slot of a `Layout`.

`member` is int64, and so is every offset that is computed from it.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl


def kernel(function: Callable[..., None]) -> Any:
    """Compile once for each dtype and block, so that the code that was checked is what runs."""
    names = inspect.signature(function).parameters
    varying = [name for name in names if name.islower() and name != "layout"]
    return triton.jit(function, do_not_specialize=varying)


@triton.jit
def neurons_of(
    layout: tl.tuple, member: tl.tensor, size: tl.tensor, BLOCK: tl.constexpr
) -> tl.tuple:
    """Each slot's neuron, whether it has one, and its leak, threshold and steepness."""
    slot = tl.arange(0, BLOCK)
    real = slot < size
    neuron = tl.load(layout.neurons + member * size + slot, real, 0)
    leak = tl.load(layout.leak + member * size + neuron)
    threshold = tl.load(layout.threshold + member * size + neuron)
    return neuron, real, leak, threshold, tl.load(layout.steepness + member)


@triton.jit
def fire(potential: tl.tensor, threshold: tl.tensor, steepness: tl.tensor) -> tl.tensor:
    return 1 / (1 + tl.exp(steepness * (threshold - potential)))


@triton.jit
def sigmoid(x: tl.tensor) -> tl.tensor:
    return fire(x, 0, 1)


@triton.jit
def live_steps(
    lengths: tl.tensor, ragged: tl.tensor, index: tl.tensor, first: tl.tensor, steps: tl.tensor
) -> tl.tensor:
    """How many of the `steps` from `first` on belong to a sequence: all, unless `ragged`."""
    left = tl.maximum(tl.load(lengths + index, ragged != 0, 0), first) - first
    return tl.where(ragged != 0, tl.minimum(left, steps), steps).to(tl.int32)


@triton.jit
def _entries(
    starts: tl.tensor, first: tl.tensor, depth: tl.tensor, BLOCK: tl.constexpr, LEVELS: tl.constexpr
) -> tl.tuple:
    """The entries (LEVELS, BLOCK) of the levels from `first` on, and which of them exist."""
    level = first + tl.arange(0, LEVELS)[:, None]
    start = tl.load(starts + tl.minimum(level, depth))
    end = tl.load(starts + tl.minimum(level + 1, depth))
    entry = start + tl.arange(0, BLOCK)[None, :]
    return entry, entry < end


@triton.jit
def _terms(
    layout: tl.tuple, offset: tl.tensor, entry: tl.tensor, exists: tl.tensor, values: tl.tensor
) -> tl.tensor:
    """Each entry's weight times the one of `values` that it reads."""
    source = tl.load(layout.sources + offset + entry, exists, 0).to(tl.int32)
    weight = tl.load(layout.weights + offset + entry, exists, 0)
    # Flat, since a gather of higher rank can abort the compiler.
    sent = tl.gather(values, tl.reshape(source, (source.numel,)), 0)
    return tl.where(exists, weight * tl.reshape(sent, source.shape), 0)


@triton.jit
def multiply(
    layout: tl.tuple,
    member: tl.tensor,
    size: tl.tensor,
    links: tl.tensor,
    values: tl.tensor,
    BLOCK: tl.constexpr,
    LEVELS: tl.constexpr,
) -> tl.tensor:
    """The weights times `values`. Several levels go together, to share the wait for memory."""
    depth, tailed = tl.load(layout.extents + 2 * member), tl.load(layout.extents + 2 * member + 1)
    starts, tails = layout.starts + member * (links + 1), layout.tails + member * (size + 1)
    total = tl.full((BLOCK,), 0, values.dtype)
    for first in range(0, depth, LEVELS):
        entry, exists = _entries(starts, first, depth, BLOCK, LEVELS)
        total += tl.sum(_terms(layout, member * links, entry, exists, values), 0)
    for slot in range(tailed):
        end = tl.load(tails + slot + 1)
        for first in range(tl.load(tails + slot), end, LEVELS * BLOCK):
            run = first + tl.arange(0, LEVELS * BLOCK)
            share = tl.sum(_terms(layout, member * links, run, run < end, values), 0)
            total += tl.where(tl.arange(0, BLOCK) == slot, share, 0)
    return total


@triton.jit
def _grow(
    layout: tl.tuple, offset: tl.tensor, entry: tl.tensor, exists: tl.tensor, growth: tl.tensor
) -> None:
    plastic = exists & (tl.load(layout.plastic + offset + entry, exists, 0) != 0)
    place = layout.weights + offset + entry
    weight = tl.load(place, plastic, 0)
    grown, ceiling = weight - growth, tl.maximum(weight, 0)
    tl.debug_barrier()
    # Not tl.minimum, which would drop the NaN by which an overflow is noticed.
    tl.store(place, tl.where(grown > ceiling, ceiling, grown), plastic)


@triton.jit
def grow_inhibition(
    layout: tl.tuple,
    member: tl.tensor,
    size: tl.tensor,
    links: tl.tensor,
    neuron: tl.tensor,
    mean_rate: tl.tensor,
    BLOCK: tl.constexpr,
    LEVELS: tl.constexpr,
) -> None:
    """The local rule, in place."""
    target_rate = tl.load(layout.target_rate + member * size + neuron)
    growth = tl.load(layout.adaptation_rate + member) * (mean_rate - target_rate)
    depth, tailed = tl.load(layout.extents + 2 * member), tl.load(layout.extents + 2 * member + 1)
    starts, tails = layout.starts + member * (links + 1), layout.tails + member * (size + 1)
    for first in range(0, depth, LEVELS):
        entry, exists = _entries(starts, first, depth, BLOCK, LEVELS)
        _grow(layout, member * links, entry, exists, growth[None, :])
    for slot in range(tailed):
        own = tl.sum(tl.where(tl.arange(0, BLOCK) == slot, growth, 0), 0)
        end = tl.load(tails + slot + 1)
        for first in range(tl.load(tails + slot), end, LEVELS * BLOCK):
            run = first + tl.arange(0, LEVELS * BLOCK)
            _grow(layout, member * links, run, run < end, own)
