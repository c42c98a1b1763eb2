"""Drawing a reservoir's links. Draws are NumPy float64, so no device or dtype changes them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._checks import number_in, whole_number


class Links(NamedTuple):
    """Links sorted by target neuron."""

    target: np.ndarray
    source: np.ndarray
    weight: np.ndarray
    inhibitory: np.ndarray


@dataclass
class RandomWiring:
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
        """Room for the links of any seed, so that buffer shapes agree across processes."""
        mean = self.hidden_size * self.degree
        return min(self.hidden_size**2, math.ceil(mean + 8 * math.sqrt(mean)) + 16)

    def excitatory(self) -> np.ndarray:
        """The first neurons are excitatory. A mixed layer has at least one of each kind."""
        size = self.hidden_size
        count = round(self.excitatory_fraction * size)
        if self.excitatory_fraction < 1:
            count = max(1, min(count, size - 1))
        return np.arange(size) < count

    def draw_links(self, generator: np.random.Generator) -> Links:
        size, fraction = self.hidden_size, self.excitatory_fraction
        # Gaps between successes are geometric, which avoids N * N coin flips.
        gaps = generator.geometric(self.degree / size, self.capacity)
        position = np.cumsum(np.minimum(gaps, size * size + 1)) - 1
        target, source = (
            part.astype(np.int32) for part in np.divmod(position[position < size * size], size)
        )
        inhibitory = ~self.excitatory()[source]

        excitatory_mean = self._excitation / (self.degree * fraction)
        if self.inhibitory_strength is not None:
            inhibitory_mean = self.inhibitory_strength
        elif fraction < 1:
            inhibitory_mean = (self._excitation - self.balance) / (self.degree * (1 - fraction))
        else:
            inhibitory_mean = 0.0
        magnitude = generator.standard_normal(len(source)) * (self.weight_spread * excitatory_mean)
        magnitude += np.where(inhibitory, inhibitory_mean, excitatory_mean)
        if self.dale:
            np.maximum(magnitude, 0, out=magnitude)
        weight = self.weight_scale * np.where(inhibitory, -magnitude, magnitude)
        if self.shuffle:
            order = generator.permutation(len(weight))
            weight, inhibitory = weight[order], inhibitory[order]
        return Links(target, source, weight, inhibitory)

    def draw_input_weight(self, generator: np.random.Generator) -> np.ndarray:
        count = max(1, round(self.input_fraction * self.hidden_size))
        driven = generator.permutation(self.hidden_size)[:count]
        weight = np.zeros((self.hidden_size, self.input_size))
        weight[driven] = self.input_spread * generator.uniform(-0.5, 0.5, (count, self.input_size))
        return weight


def draw_target_rates(generator: np.random.Generator, size: int) -> np.ndarray:
    """The paper's heterogeneous targets."""
    return generator.beta(9, 9, size)


def padded(links: Links, length: int, size: int) -> Links:
    """Append spare links, which act on nothing, until there are `length`."""
    spare = (0, max(0, length - len(links.target)))
    return Links(
        np.pad(links.target, spare, constant_values=size - 1),
        *(np.pad(part, spare) for part in links[1:]),
    )
