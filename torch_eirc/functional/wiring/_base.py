"""What a wiring is, and what it gives to a layer."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..._moved import renamed_attributes


class Links(NamedTuple):
    """Links sorted by target neuron."""

    target: np.ndarray
    source: np.ndarray
    weight: np.ndarray
    inhibitory: np.ndarray

    def padded(self, length: int, size: int) -> "Links":
        """Append spare links, which act on nothing, until there are `length`."""
        if length <= len(self.target):
            return self
        spare = (0, length - len(self.target))
        target = np.pad(self.target, spare, constant_values=size - 1)
        return Links(target, *(np.pad(part, spare) for part in self[1:]))


class Wiring(ABC):
    """A recipe for the weights of a layer of these sizes."""

    input_size: int
    hidden_size: int

    @property
    def capacity(self) -> int:
        """Links to make room for. Enough for any seed keeps buffer shapes alike across ranks."""
        return 1

    @abstractmethod
    def draw(self, seed: int) -> tuple[Links, dict[str, np.ndarray]]:
        """The links, and the layer's `excitatory`, `input_weight` and any other neuron buffers."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(renamed_attributes(state, deaf="ignored", heard="channels"))


def first_are_excitatory(size: int, fraction: float) -> np.ndarray:
    """Each neuron's kind. A mixed layer has at least one of each."""
    count = round(fraction * size)
    if fraction < 1:
        count = max(1, min(count, size - 1))
    return np.arange(size) < count


def summed_links(source: np.ndarray, weight: np.ndarray) -> Links:
    """Links from signed `weight` (N, K) on each neuron's K sources, which may repeat."""
    size, present = len(source), weight != 0
    position = np.arange(size)[:, None] * size + source
    distinct, which = np.unique(position[present], return_inverse=True)
    total = np.bincount(which, weight[present]).astype(np.float64)
    target, source = np.divmod(distinct, size)
    return Links(target.astype(np.int32), source.astype(np.int32), total, total < 0)
