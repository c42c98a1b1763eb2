"""A wiring for vector hardware: neuron i receives input from neurons i + offset, modulo N."""

from dataclasses import dataclass

import numpy as np

from ._base import Links, first_are_excitatory
from ._random import RandomWiring


@dataclass
class ShiftedWiring(RandomWiring):
    """The paper's weights on `degree` random offsets, which all neurons share."""

    @property
    def capacity(self) -> int:
        return self.hidden_size * int(self.degree)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.degree = float(max(1, round(self.degree)))

    def _kinds(self, generator: np.random.Generator) -> np.ndarray:
        # In a block, the inhibitory neurons would reach each neuron through the same few offsets.
        kinds = first_are_excitatory(self.hidden_size, self.excitatory_fraction)
        return generator.permutation(kinds)

    def _links(self, generator: np.random.Generator, excitatory: np.ndarray) -> Links:
        size = self.hidden_size
        neurons = np.arange(size, dtype=np.int32)
        source = neurons[:, None] + self._offsets(generator).astype(np.int32)
        source %= size
        source.sort(axis=1)
        target = np.repeat(neurons, source.shape[1])
        return self._weighted(generator, target, source.ravel(), excitatory)

    def _offsets(self, generator: np.random.Generator) -> np.ndarray:
        size, count = self.hidden_size, int(self.degree)
        if count == size:
            return np.arange(size)
        while True:
            # No 0, which would give every neuron a link to itself.
            offsets = 1 + generator.choice(size - 1, count, replace=False)
            if np.gcd.reduce(offsets, initial=size) == 1:  # or the layer would fall into parts
                return offsets
