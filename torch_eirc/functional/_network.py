"""The tensors that define reservoirs, and the products with their weights."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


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


def precise_device(device: torch.device) -> torch.device:
    """Where float64 work for `device` happens: Apple's MPS has no float64."""
    return torch.device("cpu") if device.type == "mps" else device


def to_precise(tensor: Tensor) -> Tensor:
    return tensor.to(precise_device(tensor.device)).double()


def row_sums(network: Network, values: Tensor) -> Tensor:
    """Sum per-link `values` (M, L) over the links into each neuron, giving (M, N)."""
    return values.new_zeros(network.leak.shape).scatter_add(1, network.link_target.long(), values)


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
