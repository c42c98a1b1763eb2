"""Reservoirs laid out for the Triton kernels, on their device and with no read on the host.

Each neuron gets a slot, those with the most links first. Level k holds the k-th link of every slot
that has one, so neighbouring threads read neighbouring entries (jagged diagonals). Nothing is
padded, which is why all sizes are known without looking at the longest row.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...functional._network import Network, acting_links

_LINKS_AT_ONCE = 2**23  # each needs about 100 bytes of scratch memory


class Layout(NamedTuple):
    """All fresh tensors: Triton would compile again for a view that is aligned differently."""

    neurons: Tensor  # (M, N) the neuron in each slot
    settings: Tensor  # (M, N, 5) leak, threshold, steepness, target rate and adaptation rate
    depths: Tensor  # (M,) the levels in use
    starts: Tensor  # (M, L + 1) where each level's entries begin
    sources: Tensor  # (M, L) the slot that each entry reads
    weights: Tensor  # (M, L)
    plastic: Tensor  # (M, L) whether an entry adapts


def lay_out(network: Network) -> tuple[Layout, Tensor]:
    """The layout, and the link (M, L) that each of its entries came from."""
    members, links = network.link_weight.shape
    most = max(1, _LINKS_AT_ONCE // max(links, network.leak.shape[1]))
    if members <= most:
        return _lay_out_together(network)
    groups = [network.members(slice(first, first + most)) for first in range(0, members, most)]
    layouts, origins = zip(*map(_lay_out_together, groups), strict=True)
    return Layout(*map(torch.cat, zip(*layouts, strict=True))), torch.cat(origins)


def _lay_out_together(network: Network) -> tuple[Layout, Tensor]:
    (members, size), links = network.leak.shape, network.link_weight.shape[1]
    count = torch.arange(max(size, links) + 1, device=network.leak.device).repeat(members, 1)

    # Spare links go to a row after the last, which no kernel reads.
    rows = torch.where(acting_links(network), network.link_target, size)
    rows, by_row = rows.sort(dim=1, stable=True)
    rows = rows.long().contiguous()
    row_starts = torch.searchsorted(rows, count.narrow(1, 0, size + 1).contiguous())
    lengths, neurons = row_starts.diff().sort(dim=1, descending=True, stable=True)
    slots = torch.empty_like(neurons).scatter_(1, neurons, count)

    # Level k has an entry for each row of more than k links.
    heights = size - torch.searchsorted(lengths.flip(1), count, right=True)
    starts = heights.cumsum(1) - heights
    place = count.narrow(1, 0, links)
    level = place - row_starts.gather(1, rows)
    entry = starts.gather(1, level) + slots.gather(1, rows.clamp(max=size - 1))
    origin = torch.empty_like(by_row).scatter_(1, torch.where(rows < size, entry, place), by_row)

    layout = Layout(
        neurons=neurons.int(),
        settings=_settings(network),
        depths=lengths.select(1, 0).int(),
        starts=starts.narrow(1, 0, links + 1).int(),
        sources=slots.gather(1, network.link_source.gather(1, origin).long()).short(),
        weights=network.link_weight.gather(1, origin),
        plastic=network.link_inhibitory.gather(1, origin),
    )
    return layout, origin


def _settings(network: Network) -> Tensor:
    steepness = network.steepness.unsqueeze(1).expand_as(network.leak)
    adaptation_rate = network.adaptation_rate.unsqueeze(1).expand_as(network.leak)
    columns = network.leak, network.threshold, steepness, network.target_rate, adaptation_rate
    return torch.stack(columns, 2)
