"""The wiring of `auto_classify`: short chains in which excitatory and inhibitory neurons alternate.

Neighbours are linked both ways, so each two make an oscillator and a disturbance rings along the
chain. Every neuron is then another band-pass filter of its chain's input. As in `_motifs`, a
link from a bias neuron balances each neuron, so potentials rest at 0.
"""

from dataclasses import dataclass

import numpy as np

from ._base import Links, Wiring, summed_links
from ._motifs import BIAS_NEURONS, EXCITER, FASTEST, INHIBITOR

CHAIN = 6  # neurons in one; even, so that all chains begin with the same kind
DAMPING = 0.03, 0.25  # the range of a chain's decay per radian of its fastest mode
UNEVENNESS = 0.2  # deviation of the logarithms of a chain's link strengths
MOST_CHANNELS = 4  # that one chain receives


@dataclass
class ChainWiring(Wiring):
    """Chains from the fastest to the slowest. One neuron in each receives a mix of a few channels.

    Attributes:
        chains: How many there are.
        channels: The input channels to choose from.
        slowest: How many times slower the last chain is than the first.
        gains: The range of the sizes of input weights, before the taper.
        taper: Input weights fall as this power of a chain's slowness.
    """

    input_size: int
    chains: int
    channels: np.ndarray
    slowest: float
    gains: tuple[float, float]
    taper: float

    def __post_init__(self) -> None:
        self.hidden_size = BIAS_NEURONS + CHAIN * self.chains

    def draw(self, seed: int) -> tuple[Links, dict[str, np.ndarray]]:
        size, generator = self.hidden_size, np.random.default_rng(seed)
        place = (np.arange(self.chains) + generator.random(self.chains)) / self.chains
        slowness = self.slowest**place
        # The Jacobian's eigenvalues are leak + i * coupling; the outermost is decay * e^(i angle).
        angle = FASTEST / slowness
        decay = np.exp(-angle * _log_uniform(generator, *DAMPING, self.chains))
        strength = _unit_couplings(generator, self.chains) * (decay * np.sin(angle))[:, None]

        neurons = np.arange(size)
        excitatory = neurons % 2 == 0
        leak, before, after = np.zeros((3, size))
        leak[BIAS_NEURONS:] = np.repeat(decay * np.cos(angle), CHAIN)
        before[BIAS_NEURONS:] = np.pad(strength, ((0, 0), (1, 0))).ravel()
        after[BIAS_NEURONS:] = np.pad(strength, ((0, 0), (0, 1))).ravel()
        # Both neighbours are of the other kind, so the bias neuron is of the neuron's own.
        bias_neuron = np.where(excitatory, EXCITER, INHIBITOR)
        source = np.column_stack([neurons - 1, neurons + 1, bias_neuron]) % size
        weight = np.where(excitatory[source], 1, -1) * np.column_stack(
            [before, after, before + after]
        )

        driven = neurons[BIAS_NEURONS::CHAIN] + generator.integers(CHAIN, size=self.chains)
        input_weight = np.zeros((size, self.input_size))
        gain = _log_uniform(generator, *self.gains, self.chains) / slowness**self.taper
        input_weight[driven] = gain[:, None] * self._mixes(generator)
        arrays = {"excitatory": excitatory, "input_weight": input_weight, "leak": leak}
        return summed_links(source, weight), arrays

    def _mixes(self, generator: np.random.Generator) -> np.ndarray:
        """A unit vector over the channels for each chain. They take the channels in turn."""
        most = min(len(self.channels), MOST_CHANNELS)
        counts = _log_uniform(generator, 1, most + 1, self.chains).astype(int)
        chain = np.repeat(np.arange(self.chains), counts)
        rounds = -(-len(chain) // len(self.channels))
        turns = generator.permuted(np.tile(self.channels, (rounds, 1)), axis=1).ravel()
        mixes = np.zeros((self.chains, self.input_size))
        mixes[chain, turns[: len(chain)]] = generator.normal(size=len(chain))
        return mixes / np.linalg.norm(mixes, axis=1, keepdims=True)


def chain_of_each_neuron(size: int) -> np.ndarray:
    """The bias neurons, whose rates never change, count as part of the first chain."""
    return (np.arange(size) - BIAS_NEURONS).clip(min=0) // CHAIN


def _log_uniform(generator: np.random.Generator, low: float, high: float, count: int) -> np.ndarray:
    return low * (high / low) ** generator.random(count)


def _unit_couplings(generator: np.random.Generator, chains: int) -> np.ndarray:
    """Strengths (chains, CHAIN - 1) between neighbours, with a spectral radius of 1."""
    strength = np.exp(UNEVENNESS * generator.normal(size=(chains, CHAIN - 1)))
    lower = np.zeros((chains, CHAIN, CHAIN))
    lower[:, np.arange(1, CHAIN), np.arange(CHAIN - 1)] = strength
    return strength / np.linalg.eigvalsh(lower)[:, -1:]
