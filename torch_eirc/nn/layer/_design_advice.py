"""`design`, with advice in the terms of a layer's arguments when a radius is out of reach."""

from torch import Tensor

from ..._checks import warn
from ...functional._design import DesignReport, design
from ...functional._network import Network

_COLLAPSED = 0.05  # of the links' share in the radius


def advised_design(
    network: Network, mean_input: Tensor, radius: float | None
) -> tuple[Tensor, list[DesignReport]]:
    if radius is None:
        return design(network, mean_input, radius)
    leak = float(network.leak.max())
    try:
        result = design(network, mean_input, radius)
    except ValueError as error:
        if (advice := _advice(network, mean_input, radius, leak)) is None:
            raise
        raise ValueError(f"{str(error).rpartition(': ')[0]}: {advice}") from None
    if leak > 0 and radius - leak < _COLLAPSED * (1 - leak):
        scale = min(report.weight_scale for report in result[1])
        warn(
            f"spectral_radius: {radius:g} leaves the links almost no part, and scales them by "
            f"{scale:.1g}; {_beside_leak(radius, leak)}"
        )
    return result


def _beside_leak(radius: float, leak: float) -> str:
    return (
        f"the radius includes the leak of {leak:.4g}, so for {radius:g} in the links alone ask for "
        f"leak + (1 - leak) * {radius:g} = {leak + (1 - leak) * radius:.4g}"
    )


def _advice(network: Network, mean_input: Tensor, radius: float, leak: float) -> str | None:
    """Find the cause by taking it away."""
    if radius - leak < _COLLAPSED * (1 - leak):
        return _beside_leak(radius, leak) if leak > 0 else None
    if not mean_input.any():
        return None
    for share in (1 / 2, 1 / 4, 1 / 16, 0):
        try:
            design(network, mean_input * share, radius)
        except ValueError:
            continue
        amount = f" to {share:g} of its value" if share else " a lot"
        return (
            "the inhibition that cancels the mean input is too strong by itself; lower "
            f"input_spread{amount}, or subtract the mean from the inputs and design for 0"
        )
    return None
