"""The wiring of `auto_fit`: shifted, with few links, half inhibitory, and perhaps a ring."""

import math
from dataclasses import dataclass

import numpy as np

from ._base import Links, Wiring, first_are_excitatory, summed_links

STEEPNESS = 10.0
DEGREE = 12
EXCITATORY_FRACTION = 0.5
RING_BACKGROUND = 0.03  # strength of the random links beside a ring


@dataclass
class BalancedWiring(Wiring):
    """For a centred input, `STEEPNESS`, and `design` afterwards. See `AutoFitReport`."""

    input_size: int
    hidden_size: int
    wiring: str
    radius: float
    leak: float
    input_gain: float
    target_spread: float
    ignored: tuple[int, ...] = ()  # input channels that reach no neuron

    def draw(self, seed: int) -> tuple[Links, dict[str, np.ndarray]]:
        size, generator = self.hidden_size, np.random.default_rng(seed)
        excitatory = generator.permutation(first_are_excitatory(size, EXCITATORY_FRACTION))
        log_odds = self.target_spread * generator.uniform(-1, 1, size)
        rate = 1 / (1 + np.exp(-log_odds))
        leak_rate, ring = 1 - self.leak, self.wiring == "ring"

        # Entries of the Jacobian at the target rates. By the circular law, rows of unit norm give
        # a spectral radius near 1, and a ring of unit links gives exactly 1.
        source, entry = _balanced_rows(generator, excitatory)
        before = np.roll(np.arange(size), 1)
        source = np.column_stack([source, before])
        loop = np.where(excitatory[before], 1.0, -1.0) * ring
        entry = np.column_stack([entry * (RING_BACKGROUND if ring else 1), loop])
        slope = STEEPNESS * rate * (1 - rate)
        weight = self.radius * leak_rate * entry / slope[source]
        # At rest each potential is what the ring alone gives it, so `design` only has to balance
        # the random links, and it never runs out of inhibition.
        threshold = weight[:, -1] * rate[before] / leak_rate - log_odds / STEEPNESS

        channels = np.setdiff1d(np.arange(self.input_size), self.ignored)
        gain = leak_rate * self.input_gain / STEEPNESS * math.sqrt(3 / max(len(channels), 1))
        input_weight = np.zeros((size, self.input_size))
        input_weight[:, channels] = gain * generator.uniform(-1, 1, (size, len(channels)))
        neurons = {"leak": np.full(size, self.leak), "threshold": threshold, "target_rate": rate}
        neurons |= {"excitatory": excitatory, "input_weight": input_weight}
        return summed_links(source, weight), neurons


def _balanced_rows(
    generator: np.random.Generator, excitatory: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sources and signed strengths (N, K): rows of about unit norm that sum to about 0."""
    size, offsets = len(excitatory), np.arange(len(excitatory))
    if size > DEGREE + 2:  # not the neuron itself, nor the one before it in the ring
        offsets = 1 + generator.choice(size - 2, DEGREE, replace=False)
    source = (np.arange(size)[:, None] + offsets) % size
    excites = excitatory[source]
    alike = np.where(excites, excites.sum(1, keepdims=True), (~excites).sum(1, keepdims=True))
    # The rare neuron with sources of only one kind cannot be balanced, and so gets no links.
    mean = np.where(excites, 1, -1) / alike * (alike < len(offsets))
    entry = mean * generator.uniform(0.65, 1.35, source.shape)
    return source, entry / math.sqrt((entry**2).sum(1).mean())
