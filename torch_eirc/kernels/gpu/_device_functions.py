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
    settings = layout.settings + member * size * 5
    leak = tl.load(settings + neuron * 5)
    threshold = tl.load(settings + neuron * 5 + 1)
    return neuron, real, leak, threshold, tl.load(settings + 2)


@triton.jit
def fire(potential: tl.tensor, threshold: tl.tensor, steepness: tl.tensor) -> tl.tensor:
    return 1 / (1 + tl.exp(steepness * (threshold - potential)))


@triton.jit
def live_steps(lengths: tl.tensor, first: tl.tensor, steps: tl.tensor) -> tl.tensor:
    """How many of the `steps` from `first` on belong to the sequence that `lengths` points at."""
    return tl.minimum(tl.maximum(tl.load(lengths), first) - first, steps).to(tl.int32)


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
def multiply(
    layout: tl.tuple,
    member: tl.tensor,
    links: tl.tensor,
    values: tl.tensor,
    BLOCK: tl.constexpr,
    LEVELS: tl.constexpr,
) -> tl.tensor:
    """The weights times `values`. Several levels go together, to share the wait for memory."""
    depth = tl.load(layout.depths + member)
    starts = layout.starts + member * (links + 1)
    total = tl.full((BLOCK,), 0, values.dtype)
    for first in range(0, depth, LEVELS):
        entry, exists = _entries(starts, first, depth, BLOCK, LEVELS)
        source = tl.load(layout.sources + member * links + entry, exists, 0).to(tl.int32)
        weight = tl.load(layout.weights + member * links + entry, exists, 0)
        # Flat, since a gather of higher rank can abort the compiler.
        sent = tl.gather(values, tl.reshape(source, (LEVELS * BLOCK,)), 0)
        terms = weight * tl.reshape(sent, (LEVELS, BLOCK))
        total += tl.sum(tl.where(exists, terms, 0), 0)
    return total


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
    settings = layout.settings + member * size * 5
    target_rate, adaptation_rate = tl.load(settings + neuron * 5 + 3), tl.load(settings + 4)
    growth = adaptation_rate * (mean_rate - target_rate)
    depth = tl.load(layout.depths + member)
    starts = layout.starts + member * (links + 1)
    for first in range(0, depth, LEVELS):
        entry, exists = _entries(starts, first, depth, BLOCK, LEVELS)
        plastic = exists & (tl.load(layout.plastic + member * links + entry, exists, 0) != 0)
        place = layout.weights + member * links + entry
        weight = tl.load(place, plastic, 0)
        grown, ceiling = weight - growth[None, :], tl.maximum(weight, 0)
        tl.debug_barrier()
        # Not tl.minimum, which would drop the NaN by which an overflow is noticed.
        tl.store(place, tl.where(grown > ceiling, ceiling, grown), plastic)
