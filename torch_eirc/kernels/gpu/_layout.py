"""Reservoirs laid out for the Triton kernels, on their device and with no read on the host.

Each neuron gets a slot, those with the most links first. Level k holds the k-th link of every slot
that has one, so neighbouring threads read neighbouring entries (jagged diagonals). Where a few rows
are far longer than the rest, the levels stop early, and each of those keeps its other links in a
tail, which the whole block reads together. Nothing is padded, which is why all sizes are known
without looking at the longest row.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...functional._network import Network
from .._frozen import derived

_LINKS_AT_ONCE = 2**23  # each needs about 100 bytes of scratch memory


class Rows(NamedTuple):
    """What follows from the wiring alone. Spare links have entries too: a weight may change."""

    neurons: Tensor  # (M, N) the neuron in each slot
    extents: Tensor  # (M, 2) the levels in use, and the slots that have a tail
    starts: Tensor  # (M, L + 1) where each level's entries begin
    tails: Tensor  # (M, N + 1) and each slot's tail
    sources: Tensor  # (M, L) the slot that each entry reads
    plastic: Tensor  # (M, L) whether an entry adapts
    origin: Tensor  # (M, L) the link that each entry came from


class Layout(NamedTuple):
    """`Rows` without their origin, and the present values."""

    neurons: Tensor
    extents: Tensor
    starts: Tensor
    tails: Tensor
    sources: Tensor
    plastic: Tensor
    weights: Tensor  # (M, L) of the entries, a copy
    leak: Tensor  # these five as in a `Network`
    threshold: Tensor
    target_rate: Tensor
    steepness: Tensor
    adaptation_rate: Tensor


def lay_out(network: Network, levels: int, block: int) -> tuple[Layout, Tensor]:
    """The layout for rounds of `levels` times `block` entries, and its `Rows.origin`."""
    rows = derived(network, f"rows for {block}", lambda: _rows_of(network, levels, block))
    weights = network.link_weight.gather(1, rows.origin)
    return Layout._make([*rows[:-1], weights, *map(_aligned, network[5:])]), rows.origin


def _aligned(tensor: Tensor) -> Tensor:
    """Triton would compile again for a view that is aligned differently."""
    if tensor.is_contiguous() and not tensor.storage_offset():
        return tensor
    return tensor.clone(memory_format=torch.contiguous_format)


def _rows_of(network: Network, levels: int, block: int) -> Rows:
    members, links = network.link_weight.shape
    most = max(1, _LINKS_AT_ONCE // max(links, network.leak.shape[1]))
    if members <= most:
        return _rows_together(network, levels, block)
    groups = [network.members(slice(first, first + most)) for first in range(0, members, most)]
    parts = [_rows_together(group, levels, block) for group in groups]
    return Rows(*map(torch.cat, zip(*parts, strict=True)))


def _rows_together(network: Network, levels: int, block: int) -> Rows:
    (members, size), links = network.leak.shape, network.link_weight.shape[1]
    count = torch.arange(max(size, links) + 1, device=network.leak.device).repeat(members, 1)

    rows, by_row = network.link_target.sort(dim=1, stable=True)
    rows = rows.long().contiguous()
    row_starts = torch.searchsorted(rows, count.narrow(1, 0, size + 1).contiguous())
    lengths, neurons = row_starts.diff().sort(dim=1, descending=True, stable=True)
    slots = torch.empty_like(neurons).scatter_(1, neurons, count)

    # Give tails to as many of the first slots as makes the fewest rounds. A tail's sum over the
    # block counts as one more. The first of equal minima is taken, so no tail is empty.
    in_tail = (lengths + (2 * levels * block - 1)) // (levels * block)
    rounds = (lengths + (levels - 1)) // levels + in_tail.cumsum(1) - in_tail
    tailed = rounds.argmin(1, keepdim=True)
    depth = lengths.gather(1, tailed)

    # Level k has an entry for each row of more than k links.
    heights = size - torch.searchsorted(lengths.flip(1), count, right=True)
    starts = heights.cumsum(1) - heights
    tails = torch.cat([starts.gather(1, depth), (lengths - depth).clamp(min=0)], 1).cumsum(1)
    level, slot = count.narrow(1, 0, links) - row_starts.gather(1, rows), slots.gather(1, rows)
    in_levels, past = starts.gather(1, level) + slot, level - depth
    entry = torch.where(past < 0, in_levels, tails.gather(1, slot) + past)
    origin = torch.empty_like(by_row).scatter_(1, entry, by_row)

    return Rows(
        neurons=neurons.int(),
        extents=torch.cat([depth, tailed], 1).int(),
        starts=starts.narrow(1, 0, links + 1).int(),
        tails=tails.int(),
        sources=slots.gather(1, network.link_source.gather(1, origin).long()).short(),
        plastic=network.link_inhibitory.gather(1, origin),
        origin=origin,
    )
