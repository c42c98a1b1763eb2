"""The one-step rule: set each neuron's inhibition so that the targets are a fixed point."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import warn
from .._runtime._torch import has_values
from ._dynamics import target_potential
from ._network import Network, precise_device, row_sums
from ._spectrum import jacobian_radius

_BLOCK_LINKS = 2**21
_COLLAPSED = 0.05  # of the links' share in the radius


@dataclass(frozen=True)
class DesignReport:
    """What `design` did.

    Attributes:
        floored: Neurons that stay below target even with no inhibition, which they now have.
        without_inhibition: Neurons with no inhibitory link, which the rule cannot reach.
        spectral_radius: The Jacobian's radius at the targets, if one was asked for.
        weight_scale: The factor by which that multiplied the excitatory weights.
    """

    floored: int
    without_inhibition: int
    spectral_radius: float | None = None
    weight_scale: float = 1.0


def design(
    network: Network, mean_input: Tensor, radius: float | None
) -> tuple[Tensor, list[DesignReport]]:
    """Return new link weights (M, L) and a report per reservoir, for `mean_input` (M, F)."""
    like = network.link_weight
    device = precise_device(like.device)
    # The links' own weights are converted a block at a time.
    network = network._replace(link_weight=like.new_empty(0)).moved(device).cast(torch.float64)
    network = network._replace(link_weight=like.to(device))
    mean_input = mean_input.to(device).double()
    count = len(mean_input)

    found: list[tuple[float | None, float]] = [(None, 1.0)] * count
    if radius is not None:
        network = network.cast(torch.float64)
        found = [*_checked_scales(network, mean_input, radius)]
        scales = mean_input.new_tensor([scale for _, scale in found]).unsqueeze(1)
        network = network._replace(link_weight=network.link_weight * scales)
    weight, floored, unreachable = _designed(network, mean_input)
    counts = torch.stack([floored.sum(1), unreachable.sum(1)], 1)
    rows = counts.tolist() if has_values(counts) else [[0, 0]] * count
    reports = [DesignReport(row[0], row[1], *rest) for row, rest in zip(rows, found, strict=True)]
    return weight.to(like.dtype).to(like.device), reports


def _designed(network: Network, mean_input: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The designed weights, and which neurons were floored or have no inhibitory link."""
    totals = [torch.zeros_like(network.leak)] * 4
    for block in _blocks(network):
        weight, inhibitory = block.link_weight, block.link_inhibitory.bool()
        rate = network.target_rate.gather(1, block.link_source.long())
        excitatory = inhibitory.logical_not()
        terms = [weight * rate * excitatory, weight * rate * inhibitory]
        terms += [-rate * inhibitory, weight.abs() * inhibitory]
        totals = [total + row_sums(block, term) for total, term in zip(totals, terms, strict=True)]
    excitation, inhibition, equal_inhibition, strength = totals
    needed = (
        (1 - network.leak) * target_potential(network)
        - (network.input_weight @ mean_input.unsqueeze(2)).squeeze(2)
        - excitation
    )
    # No factor revives links that are all at 0, so those restart from equal strengths.
    silent = strength == 0
    supplied = torch.where(silent, equal_inhibition, inhibition)
    reachable = supplied != 0
    factor = needed / torch.where(reachable, supplied, 1.0)

    parts = []
    for block in _blocks(network):
        weight, target = block.link_weight, block.link_target.long()
        scaled = torch.where(silent.gather(1, target), -1.0, weight)
        scaled = scaled * factor.gather(1, target).clamp(min=0)
        changed = block.link_inhibitory.bool() & reachable.gather(1, target)
        parts.append(torch.where(changed, scaled, weight).to(network.link_weight.dtype))
    return torch.cat(parts, 1), (factor < 0) & reachable, supplied == 0


def _blocks(network: Network) -> Iterator[Network]:
    """The network with some of its links at a time, in float64, which bounds the scratch memory."""
    links = (tensor.split(_BLOCK_LINKS, 1) for tensor in network[:4])
    for target, source, weight, inhibitory in zip(*links, strict=True):
        yield Network(target, source, weight.double(), inhibitory, *network[4:])


def _checked_scales(network: Network, mean: Tensor, radius: float) -> list[tuple[float, float]]:
    """Each member's `_scale_for`. Refuse a radius that is out of reach, and name the cause."""
    leak = float(network.leak.max())
    collapsed = radius - leak < _COLLAPSED * (1 - leak)
    beside_leak = (
        f"the radius includes the leak of {leak:.4g}, so for {radius:g} in the links alone ask for "
        f"leak + (1 - leak) * {radius:g} = {leak + (1 - leak) * radius:.4g}"
    )
    found, missed = _scales(network, mean, radius)
    if missed is None:
        if collapsed and leak > 0:
            warn(
                f"spectral_radius: {radius:g} leaves the links almost no part, and scales them by "
                f"{min(scale for _, scale in found):.1g}; {beside_leak}"
            )
        return found
    remedy = "the wiring has too few loops; raise degree or weight_scale"
    if missed > radius:
        remedy = "ask for more, lower leak, centre the input or move target_rate toward 0.5"
    if collapsed and leak > 0:
        remedy = beside_leak
    elif not collapsed and mean.any():
        remedy = _blame_the_input(network, mean, radius) or remedy
    raise ValueError(
        f"spectral_radius: no scale of the weights gives {radius:g}; "
        f"the nearest is {missed:.3g}: {remedy}"
    )


def _blame_the_input(network: Network, mean: Tensor, radius: float) -> str | None:
    """Find out whether the mean input is the cause, by taking it away."""
    for share in (1 / 2, 1 / 4, 1 / 16, 0):
        if _scales(network, mean * share, radius)[1] is None:
            amount = f" to {share:g} of its value" if share else " a lot"
            return (
                "the inhibition that cancels the mean input is too strong by itself; lower "
                f"input_spread{amount}, or subtract the mean from the inputs and design for 0"
            )
    return None


def _scales(
    network: Network, mean: Tensor, radius: float
) -> tuple[list[tuple[float, float]], float | None]:
    """`_scale_for` up to the first member that misses the radius, and the one that it reaches."""
    found = []
    for m in range(len(mean)):
        found.append(_scale_for(network.members(slice(m, m + 1)), mean[m : m + 1], radius))
        if abs(found[-1][0] - radius) > 0.01 * radius:
            return found, found[-1][0]
    return found, None


def _scale_for(network: Network, mean_input: Tensor, radius: float) -> tuple[float, float]:
    """The radius reached, and the scale of the weights that reaches it after design."""

    def measure(scale: float) -> float:
        scaled = network._replace(link_weight=network.link_weight * scale)
        designed = network._replace(link_weight=_designed(scaled, mean_input)[0])
        return jacobian_radius(designed, network.target_rate[0])

    tolerance = 1e-4 if network.leak.shape[1] <= 10_000 else 3e-3
    return _search(measure, radius, tolerance, float(network.leak.mean()))


def _search(
    measure: Callable[[float], float], goal: float, tolerance: float, at_zero: float
) -> tuple[float, float]:
    """Secant steps toward measure(scale) = goal, kept inside a bracket once there is one."""
    low, high = 0.0, math.inf
    previous, scale = (min(at_zero, 0.9 * goal), 0.0), 1.0
    tried: list[tuple[float, float]] = []
    while len(tried) < 30 and 1e-4 < scale < 1e6:
        value = measure(scale)
        tried.append((value, scale))
        if abs(value - goal) <= tolerance * goal:
            break
        low, high = (scale, high) if value < goal else (low, scale)
        slope = (value - previous[0]) / (scale - previous[1])
        previous = value, scale
        scale += (goal - value) / slope if slope > 0 else math.inf
        if not max(low, 1e-4) < scale < high:
            scale = 4 * low if high == math.inf else (low + high) / 2 if low else high / 4
        if high - low < 1e-9 * low:
            break
    return min(tried, key=lambda trial: abs(trial[0] - goal))
