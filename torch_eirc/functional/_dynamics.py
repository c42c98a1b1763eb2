"""One time step of the model. Potentials and rates are (M, B, N)."""

import torch
from torch import Tensor

from ._network import Network


def firing_rate(network: Network, potential: Tensor) -> Tensor:
    """r = sigmoid(steepness * (V - threshold))."""
    excess = potential - network.threshold.unsqueeze(1)
    return torch.sigmoid(network.steepness.view(-1, 1, 1) * excess)


def rate_slope(network: Network, rate: Tensor) -> Tensor:
    """dr/dV, from the rate itself."""
    return network.steepness.view(-1, 1, 1) * rate * (1 - rate)


def target_potential(network: Network) -> Tensor:
    """The potential (M, N) at which each neuron fires at its target rate."""
    # Not torch.logit, which wakes the thread pool for any size and so costs more than a step.
    logit = torch.log(network.target_rate / (1 - network.target_rate))
    return logit / network.steepness.view(-1, 1) + network.threshold


def next_potential(
    network: Network, potential: Tensor, recurrent: Tensor, inputs: Tensor
) -> Tensor:
    """V' = leak * V + A r + W_in u, given `recurrent` = A r and `inputs` (M, B, F)."""
    kept = torch.addcmul(recurrent, network.leak.unsqueeze(1), potential)
    return torch.baddbmm(kept, inputs, network.input_weight.mT)


def adapted_weight(network: Network, weight: Tensor, mean_rate: Tensor, target: Tensor) -> Tensor:
    """The local rule: inhibition onto a neuron grows by adaptation_rate * (rate - target rate).

    `mean_rate` is (M, N) and `target` is `network.link_target` as int64.
    """
    growth = network.adaptation_rate.view(-1, 1) * (mean_rate - network.target_rate)
    # The ceiling is 0. Only with dale=False can a link start above it; it then goes no higher.
    grown = torch.minimum(weight - growth.gather(1, target), weight.clamp(min=0))
    return torch.where(network.link_inhibitory, grown, weight)
