"""The paper's wiring: each link exists with the same probability."""

import math
from dataclasses import dataclass

import numpy as np

from ..._checks import number_in, whole_number
from ._base import Links, Wiring, first_are_excitatory


@dataclass
class RandomWiring(Wiring):
    """The settings of the random draw; `EIReservoirLayer` documents them."""

    input_size: int
    hidden_size: int
    excitatory_fraction: float
    degree: float
    balance: float
    weight_scale: float
    weight_spread: float
    dale: bool
    shuffle: bool
    excitatory_strength: float | None
    inhibitory_strength: float | None
    input_fraction: float
    input_spread: float

    def __post_init__(self) -> None:
        self.input_size = whole_number("input_size", self.input_size)
        self.dale, self.shuffle = bool(self.dale), bool(self.shuffle)
        intervals = {
            "excitatory_fraction": "(0, 1]",
            "degree": f"(0, {self.hidden_size}]",
            "balance": "(-inf, inf)",
            "weight_scale": "[0, inf)",
            "weight_spread": "[0, inf)",
            "input_fraction": "(0, 1]",
            "input_spread": "[0, inf)",
        }
        for name in ("excitatory_strength", "inhibitory_strength"):
            if getattr(self, name) is not None:
                intervals[name] = "(0, inf)"
        for name, interval in intervals.items():
            setattr(self, name, number_in(name, getattr(self, name), interval))

        if self.shuffle and self.dale:
            raise ValueError("shuffle=True breaks Dale's law; pass dale=False with it")
        if self.balance and self.inhibitory_strength is not None:
            raise ValueError("balance and inhibitory_strength both set the inhibition; give one")
        if self.balance not in (0, 1) and self.excitatory_fraction == 1:
            raise ValueError(
                "balance is set through inhibition, and excitatory_fraction=1 leaves none; "
                "lower excitatory_fraction or leave balance alone"
            )
        if self.dale and self.balance > self._excitation:
            raise ValueError(
                f"balance: expected at most {self._excitation:g}, got {self.balance}, which needs "
                "inhibitory links of the wrong sign; pass dale=False to allow that"
            )

    @property
    def _excitation(self) -> float:
        """Mean summed excitatory weight onto a neuron."""
        if self.excitatory_strength is None:
            return 1.0
        return self.excitatory_strength * self.degree * self.excitatory_fraction

    @property
    def capacity(self) -> int:
        mean = self.hidden_size * self.degree
        return min(self.hidden_size**2, math.ceil(mean + 8 * math.sqrt(mean)) + 16)

    def draw(self, seed: int) -> tuple[Links, dict[str, np.ndarray]]:
        for_links, for_input, _ = _streams(seed)
        excitatory = self._kinds(for_links)
        neurons = {"excitatory": excitatory, "input_weight": self._input_weight(for_input)}
        return self._links(for_links, excitatory), neurons

    def _kinds(self, generator: np.random.Generator) -> np.ndarray:
        return first_are_excitatory(self.hidden_size, self.excitatory_fraction)

    def _links(self, generator: np.random.Generator, excitatory: np.ndarray) -> Links:
        size = self.hidden_size
        # Gaps between successes are geometric, which avoids N * N coin flips.
        gaps = generator.geometric(self.degree / size, self.capacity)
        position = np.cumsum(np.minimum(gaps, size * size + 1)) - 1
        target, source = (
            part.astype(np.int32) for part in np.divmod(position[position < size * size], size)
        )
        return self._weighted(generator, target, source, excitatory)

    def _weighted(
        self,
        generator: np.random.Generator,
        target: np.ndarray,
        source: np.ndarray,
        excitatory: np.ndarray,
    ) -> Links:
        inhibitory, fraction = ~excitatory[source], self.excitatory_fraction
        excitatory_mean = self._excitation / (self.degree * fraction)
        if self.inhibitory_strength is not None:
            inhibitory_mean = self.inhibitory_strength
        elif fraction < 1:
            inhibitory_mean = (self._excitation - self.balance) / (self.degree * (1 - fraction))
        else:
            inhibitory_mean = 0.0
        weight = generator.standard_normal(len(source))  # all in place, for the largest layers
        weight *= self.weight_spread * excitatory_mean
        weight += np.where(inhibitory, inhibitory_mean, excitatory_mean)
        if self.dale:
            np.maximum(weight, 0, out=weight)
        np.negative(weight, out=weight, where=inhibitory)
        weight *= self.weight_scale
        if self.shuffle:
            order = generator.permutation(len(weight))
            weight, inhibitory = weight[order], inhibitory[order]
        return Links(target, source, weight, inhibitory)

    def _input_weight(self, generator: np.random.Generator) -> np.ndarray:
        count = max(1, round(self.input_fraction * self.hidden_size))
        driven = generator.permutation(self.hidden_size)[:count]
        weight = np.zeros((self.hidden_size, self.input_size))
        weight[driven] = self.input_spread * generator.uniform(-0.5, 0.5, (count, self.input_size))
        return weight


def _streams(seed: int) -> list[np.random.Generator]:
    """One each for links, input and targets, so that changing one keeps the others."""
    return np.random.default_rng(seed).spawn(3)


def heterogeneous_targets(seed: int, size: int) -> np.ndarray:
    return _streams(seed)[2].beta(9, 9, size)
