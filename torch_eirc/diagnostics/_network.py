"""Measurements of a layer's weights and of its stability."""

import math

import numpy as np
from torch import Tensor

from .. import _checks as check
from ..functional._dynamics import rate_slope, target_potential
from ..functional._network import sparse_weights
from ..kernels import _ops as ops
from ..nn.layer._layer import EIReservoirLayer, layer_batch
from ..nn.state._buffers import network_of
from ._rates import Rates, as_samples


def local_balance(layer: EIReservoirLayer) -> Tensor:
    """Return each neuron's summed incoming weight, (N,): excitation minus inhibition."""
    return layer.local_balance()


def global_balance(layer: EIReservoirLayer) -> float:
    """Return the mean local balance: 0 when balanced, negative when inhibition dominates."""
    return layer.local_balance().mean().item()


def spectral_radius(layer: EIReservoirLayer, rates: Rates | None = None) -> float:
    """Return the spectral radius of the Jacobian at one set of rates.

    The Jacobian is `diag(leak) + A diag(steepness * r * (1 - r))`. Above 1, a fixed point at `r`
    is unstable.

    Args:
        layer: The reservoir.
        rates: `r` itself, (N,), or a recording, of which the mean over time is taken. The default
            is the layer's target rates.
    """
    if rates is None:
        return float(layer.spectral_radius())
    if isinstance(rates, Tensor | np.ndarray) and rates.ndim == 1:
        rates = rates[None]
    return float(layer.spectral_radius(as_samples(rates).double().mean(0).to(layer.threshold)))


def lyapunov_exponent(
    layer: EIReservoirLayer, inputs: Tensor | np.ndarray, washout: int = 100
) -> float:
    """Return the largest Lyapunov exponent of the layer driven by `inputs`, in nats per step.

    It is the mean growth rate of a small perturbation, carried along the run by the exact
    Jacobian. Below 0 the reservoir forgets its initial state; above 0 it is chaotic. It is `-inf`
    if the perturbation vanishes exactly, as in a layer without leak that is saturated or has no
    links.

    Args:
        layer: The reservoir, which is left unchanged.
        inputs: One sequence, (T, F).
        washout: Steps in which the run and the perturbation settle; they are not counted.
    """
    return growth_rate(layer, record(layer, inputs, washout), washout)


def record(layer: EIReservoirLayer, inputs: Tensor | np.ndarray, washout: int) -> Tensor:
    """Return the rates over one whole sequence, without setting off an adaptation hook."""
    sequence, *others = layer_batch(layer, "inputs", inputs).data
    if others:
        raise ValueError(f"inputs: expected one sequence (T, F), got {len(others) + 1}; pick one")
    if check.whole_number("washout", washout, 0) > len(sequence) - 2:
        raise ValueError(
            f"washout must leave 2 of the {len(sequence)} steps of inputs, "
            f"got {washout}; shorten it or pass more input"
        )
    check.check_finite("inputs", sequence)
    network = network_of(layer)
    start = target_potential(network).unsqueeze(0)
    rates, _ = ops.run(layer.backend, list(network), sequence[None, None].to(start), start, None)
    return rates[0, 0].detach().to(layer.link_weight.dtype).cpu()


def growth_rate(layer: EIReservoirLayer, rates: Tensor, washout: int) -> float:
    """Return the mean log growth per step of a perturbation carried along recorded rates."""
    size, network = rates.shape[1], network_of(layer)
    weight = sparse_weights(network)
    leak = layer.leak.detach().cpu().double().numpy()
    perturbation = np.random.default_rng(0).standard_normal(size)
    perturbation /= np.linalg.norm(perturbation)
    growth = []
    slopes = rate_slope(network, rates.to(layer.leak.device)[None])[0]
    for slope in slopes.cpu().numpy():
        perturbation = leak * perturbation + weight @ (slope * perturbation)
        norm = np.linalg.norm(perturbation)
        if norm == 0:
            return -math.inf
        perturbation /= norm
        growth.append(math.log(norm))
    return float(np.mean(growth[washout:]))
