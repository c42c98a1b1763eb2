"""The family of reservoirs that `auto_fit` chooses from. All of them obey Dale's law."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..nn._layer import EIReservoirLayer

STEEPNESS = 10.0
DEGREE = 12
EXCITATORY_FRACTION = 0.5
RING_BACKGROUND = 0.03  # strength of the random links beside a ring
GAIN_SPREAD = 0.5  # deviation of the log of a neuron's input gain
LEAK_SPREAD = 0.7  # time constants lie within this distance of the typical one, in logs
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
    """A designed float64 layer for a centred drive, deaf to the `constant` channels.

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
    generator = np.random.default_rng(seed)
    excitatory = np.arange(size) < min(max(round(EXCITATORY_FRACTION * size), 1), size - 1)
    log_odds = settings.target_spread * generator.uniform(-1, 1, size)
    rate = 1 / (1 + np.exp(-log_odds))
    pace = (1 - settings.leak) * np.exp(LEAK_SPREAD * generator.uniform(-1, 1, size))
    pace = pace.clip(max=1) if settings.leak else np.ones(size)

    # Entries of the Jacobian at the target rates. By the circular law, rows of unit norm give a
    # spectral radius near 1, and a ring of unit links gives exactly 1.
    source, entry = _balanced_links(generator, excitatory)
    ring = settings.wiring == "ring"
    order = generator.permutation(size)
    before = np.empty(size, int)
    before[order] = np.roll(order, 1)
    source = np.column_stack([source, before])
    loop = np.where(excitatory[before], 1.0, -1.0) * ring
    entry = np.column_stack([entry * (RING_BACKGROUND if ring else 1), loop])
    slope = STEEPNESS * rate * (1 - rate)
    weight = settings.radius * pace[:, None] * entry / slope[source]
    # At rest each potential is what the ring alone gives it, so `design` only has to balance the
    # random links, and it never runs out of inhibition.
    threshold = weight[:, -1] * rate[before] / pace - log_odds / STEEPNESS

    heard = ~constant.numpy()
    gain = np.exp(GAIN_SPREAD * generator.standard_normal(size) - GAIN_SPREAD**2)
    gain *= pace * settings.input_gain / settings.amplitude(size) / STEEPNESS
    input_weight = np.zeros((size, len(heard)))
    input_weight[:, heard] = generator.uniform(-1, 1, (size, heard.sum()))
    input_weight *= gain[:, None] * math.sqrt(3 / max(heard.sum(), 1))

    links = np.nonzero(weight)
    matrix = torch.sparse_coo_tensor(
        torch.from_numpy(np.stack([links[0], source[links]])),
        torch.from_numpy(weight[links]),
        (size, size),
        check_invariants=False,
    )
    layer = EIReservoirLayer.from_weights(
        matrix, input_weight, excitatory=excitatory, leak=1 - pace, threshold=threshold,
        target_rate=rate, steepness=STEEPNESS, seed=seed,
    )  # fmt: skip
    layer.design(0.0)
    return layer


def _balanced_links(
    generator: np.random.Generator, excitatory: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sources and signed strengths (N, DEGREE): rows of about unit norm that sum to about 0."""
    size, count = len(excitatory), int(excitatory.sum())
    exciting = round(EXCITATORY_FRACTION * DEGREE)
    excites = np.arange(DEGREE) < exciting
    low, high = np.where(excites, 0, count), np.where(excites, count, size)
    source = generator.integers(low, high, (size, DEGREE))
    mean = np.where(excites, 1 / exciting, -1 / (DEGREE - exciting))
    entry = mean * generator.uniform(0.65, 1.35, (size, DEGREE))
    return source, entry / math.sqrt((entry**2).sum(1).mean())
