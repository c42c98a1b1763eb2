"""The family of reservoirs that `auto_fit` chooses from. All of them obey Dale's law."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...functional.wiring._balanced import STEEPNESS, BalancedWiring
from ...nn.layer._layer import EIReservoirLayer

SKIP = 1.0  # size of the input as a readout feature, relative to the rates


class Settings(NamedTuple):
    """`AutoFitReport` describes the fields."""

    wiring: str
    radius: float
    leak: float
    input_gain: float
    target_spread: float
    noise: float = 0.0

    def amplitude(self, size: int) -> float:
        """Factor on the standardised input, which makes it vary about as much as all the rates.

        One ridge then suits both kinds of readout feature.
        """
        return SKIP * self.input_gain * math.sqrt(size) / 4


def build_layer(settings: Settings, constant: Tensor, size: int, seed: int) -> EIReservoirLayer:
    """A designed float64 layer for a centred drive, which ignores the `constant` channels.

    The draws depend on the seed alone, so that candidates differ only in their settings.
    """
    if settings.wiring == "random":
        drawn = _drawn_radius(settings.target_spread, size, seed)
        settings = settings._replace(radius=settings.radius / drawn)
    return _draw(settings, constant, size, seed)


@functools.lru_cache(16)
def _drawn_radius(target_spread: float, size: int, seed: int) -> float:
    """The radius that a nominal 1 gives. Design scales with the weights, so once is enough."""
    settings = Settings("random", 1.0, 0.0, 1.0, target_spread)
    return max(_draw(settings, torch.tensor([False]), size, seed).spectral_radius(), 0.5)


def _draw(settings: Settings, constant: Tensor, size: int, seed: int) -> EIReservoirLayer:
    kind, radius, leak, gain, spread, _ = settings
    gain, ignored = gain / settings.amplitude(size), tuple(constant.nonzero()[:, 0].tolist())
    wiring = BalancedWiring(len(constant), size, kind, radius, leak, gain, spread, ignored)
    layer = EIReservoirLayer(
        len(constant), size, wiring=wiring, steepness=STEEPNESS, seed=seed, dtype=torch.float64
    )
    layer.design(0.0)
    return layer
