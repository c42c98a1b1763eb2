"""The tensors that define reservoirs, and the products with their weights."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag


class Network(NamedTuple):
    """M reservoirs of N neurons, F inputs and L links each. A single layer has M = 1.

    Links are sorted by target. Spare ones at the end are excitatory with weight 0.
    """

    link_target: Tensor  # (M, L) int32
    link_source: Tensor  # (M, L) int32
    link_weight: Tensor  # (M, L) signed
    link_inhibitory: Tensor  # (M, L) bool: the links that adaptation and design change
    input_weight: Tensor  # (M, N, F)
    leak: Tensor  # (M, N)
    threshold: Tensor  # (M, N)
    target_rate: Tensor  # (M, N)
    steepness: Tensor  # (M,)
    adaptation_rate: Tensor  # (M,)

    def members(self, which: slice) -> "Network":
        return Network(*(tensor[which] for tensor in self))

    def cast(self, dtype: torch.dtype) -> "Network":
        return Network(*(t.to(dtype) if t.is_floating_point() else t for t in self))

    def moved(self, device: torch.device) -> "Network":
        return Network(*(tensor.to(device) for tensor in self))

    def transposed(self) -> "Network":
        """Every link turned around, after which they are no longer sorted by target."""
        return self._replace(link_target=self.link_source, link_source=self.link_target)


def precise_device(device: torch.device) -> torch.device:
    """Where float64 work for `device` happens: Apple's MPS has no float64."""
    return torch.device("cpu") if device.type == "mps" else device


def to_precise(tensor: Tensor) -> Tensor:
    return tensor.to(precise_device(tensor.device)).double()


def acting_links(network: Network) -> Tensor:
    """Which links (M, L) are not spare: they have a weight, or adaptation can give them one."""
    return network.link_inhibitory.logical_or(network.link_weight)


def spread_rows(rows: Tensor, acting: Tensor, size: int) -> Tensor:
    """`rows` (M, L), with the links that are not `acting` dealt out evenly over all neurons.

    Spare links all name one neuron, and CUDA sums each neuron's links in a single thread.
    """
    return torch.where(acting, rows, torch.arange(rows.shape[1], device=rows.device) % size)


def bag_starts(rows: Tensor, size: int) -> Tensor:
    """Where each neuron's links begin, (M * N,), once the sorted `rows` (M, L) are flattened."""
    members = len(rows)
    first = torch.arange(members, device=rows.device).unsqueeze(1) * size
    neurons = torch.arange(members * size, device=rows.device)
    return torch.searchsorted((rows + first).flatten(), neurons)


def row_sums(network: Network, values: Tensor) -> Tensor:
    """Sum per-link `values` (M, L) over the links into each neuron, giving (M, N)."""
    if values.is_cuda:  # where scatter_add adds in whichever order its threads arrive
        return ordered_row_sums(network, values)
    return values.new_zeros(network.leak.shape).scatter_add(1, network.link_target.long(), values)


def ordered_row_sums(network: Network, values: Tensor) -> Tensor:
    """`row_sums` that adds each neuron's links first to last, so that it repeats to the bit."""
    members, size = network.leak.shape
    rows, order = spread_rows(network.link_target, values != 0, size).sort(dim=1, stable=True)
    table = values.gather(1, order).view(-1, 1)
    every = torch.arange(len(table), device=values.device)
    return embedding_bag(every, table, bag_starts(rows, size), mode="sum").view(members, size)


def dense_weights(network: Network) -> Tensor:
    """The signed weights as (M, N, N), where [m, i, j] is from neuron j to neuron i."""
    members, size = network.leak.shape
    position = network.link_target.long() * size + network.link_source
    flat = network.link_weight.new_zeros(members, size * size)
    return flat.scatter_add_(1, position, network.link_weight).view(members, size, size)


def sparse_weights(network: Network) -> Any:
    """The first reservoir's signed weights, as a float64 SciPy matrix."""
    from scipy.sparse import csr_array

    size = network.leak.shape[1]
    target, source, weight = (tensor[0].detach().cpu() for tensor in network[:3])
    return csr_array((weight.double().numpy(), (target.numpy(), source.numpy())), (size, size))
