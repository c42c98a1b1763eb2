"""The reservoirs of `EIReservoirRNN`, as the time loops read them.

The host reads which neuron links to which, and turns that into places in the buffers. Every call
then gathers the values from those places on the device, so that none is ever out of date.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....functional.recurrent._block import Block
from ....functional.wiring._motifs import BIAS_NEURONS
from ._layout import LANES, Lanes, Reservoir, Segments, deal, sent

_ZERO, _HALF, _STEEPNESS, _RATE_SCALE, _CONSTANTS = range(5)  # the places before the buffers


@dataclass(frozen=True, eq=False)
class MotifBlock(Block):
    """A block whose stages hold no motifs, since each pass is given its reservoirs."""

    sizes: tuple[int, ...]

    @functools.cached_property
    def neurons(self) -> list[int]:
        return list(self.sizes)


class MotifLayout(NamedTuple):
    indices: Tensor  # as in `Lanes`
    places: Tensor  # of `Lanes.settings`, flattened, among the constants and the buffers
    constants: Tensor
    readers: int
    channels: Segments

    def filled(self, values: Sequence[Tensor]) -> Reservoir:
        """With the link weights, input weights, leaks, thresholds and target rates of now."""
        joined = torch.cat([self.constants, *(tensor.flatten() for tensor in values)])
        settings = joined.index_select(0, self.places)
        return Reservoir(Lanes(self.indices, settings), self.readers, self.channels)


def read_motifs(
    target: Tensor, source: Tensor, input_weight: Tensor, steepness: float, rate_scale: float
) -> MotifLayout | None:
    """The layout of one reservoir, if it is made of motifs. The host waits for its wiring."""
    receives = (input_weight != 0).int()
    wiring = torch.cat([receives.sum(1), receives.argmax(1), target.long(), source.long()])
    content, where = wiring.cpu().numpy().tobytes(), (input_weight.dtype, input_weight.device)
    return _layout_of(content, *input_weight.shape, steepness, rate_scale, *where)


@functools.lru_cache(maxsize=256)  # DDP rewrites the buffers at every step, with the same wiring
def _layout_of(
    wiring: bytes,
    size: int,
    channels: int,
    steepness: float,
    rate_scale: float,
    dtype: torch.dtype,
    device: torch.device,
) -> MotifLayout | None:
    neurons, links = np.split(np.frombuffer(wiring, np.int64), [2 * size])
    (received, channel), (target, source) = neurons.reshape(2, -1), links.reshape(2, -1)
    found = _motifs_in(target, source, size)
    if found is None or received.max() > 1:
        return None
    _, indices = deal(*found, BIAS_NEURONS)

    # A row for each neuron, and a last one for the spare lanes.
    each, channel = np.arange(size), np.where(received, channel, -1)
    inputs_at = _CONSTANTS + len(target)
    leaks_at = inputs_at + size * channels
    places = np.full((size + 1, 9), _ZERO)
    places[:, [3, 4, 6]] = _STEEPNESS, _RATE_SCALE, _HALF
    places[:size, [0, 5, 6]] = leaks_at + each[:, None] + size * np.arange(3)
    places[:size, 1] = np.where(received, inputs_at + each * channels + channel, _ZERO)
    column = np.where(source < BIAS_NEURONS, 7 + source, 2)
    places[target, column] = _CONSTANTS + np.arange(len(target))

    neuron = indices[:, 0]
    indices[:, 1] = np.append(channel, -1)[neuron]
    readers = np.flatnonzero(indices[:, 1] >= 0)
    readers = readers[indices[readers, 1].argsort(kind="stable")]
    indices[readers, 4] = np.arange(len(readers))
    return MotifLayout(
        sent(indices, torch.int32, device),
        sent(places[neuron].ravel(), torch.int64, device),
        sent([0, 0.5, steepness, rate_scale], dtype, device),
        len(readers),
        Segments.of(indices[readers, 1], channels, device),
    )


def _motifs_in(
    target: np.ndarray, source: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The motifs' sizes and each neuron's step to its partner, or None for other wiring."""
    ends = np.concatenate([target, source])
    if size < BIAS_NEURONS or ((ends < 0) | (ends >= size)).any():
        return None
    own = source >= BIAS_NEURONS
    to, partner = target[own], source[own]
    once_each = to, partner, (BIAS_NEURONS * target + source)[~own]
    if any(len(np.unique(values)) < len(values) for values in once_each):
        return None
    if (to < BIAS_NEURONS).any() or (abs(partner - to) != 1).any():
        return None
    step, begins = np.zeros(size, int), np.arange(size) >= BIAS_NEURONS
    step[to], begins[np.maximum(to, partner)] = partner - to, False
    sizes = np.diff(np.flatnonzero(begins), append=size)
    return (sizes, step) if sizes.max(initial=0) <= LANES - BIAS_NEURONS else None
