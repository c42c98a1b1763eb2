"""A few numbers by which to tell whether a reservoir is still the one a readout was solved on."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import warn
from ..._runtime._torch import edit_count, has_values, under_transform
from ...functional._network import Network
from ._buffers import ReservoirBuffers
from ._integrity import LINK_BUFFERS, NEURON_BUFFERS

FINGERPRINT_SIZE = 5
_ROUNDING = 1e-5  # float32 rounds by less, and half precision by more
_known: weakref.WeakKeyDictionary[ReservoirBuffers, Any] = weakref.WeakKeyDictionary()


def _fingerprint(network: Network) -> Tensor | None:
    """(M, 5, 2): a norm and a fixed projection of each part that shapes the rates."""
    if not has_values(network.link_weight):
        return None
    members = zip(*(tensor.detach().cpu().numpy() for tensor in network), strict=True)
    return torch.from_numpy(np.array([_measure(Network(*arrays)) for arrays in members]))


def _measure(one: Any) -> list[tuple[float, float]]:
    wave = np.sin(np.arange(1.0, one.input_weight.size + 1) ** 2)  # as good as random
    by_link = wave.take(one.link_target, mode="clip") * wave[::-1].take(
        one.link_source, mode="clip"
    )
    others = (one.input_weight, one.leak, one.threshold, one.steepness)
    parts = [(one.link_weight, by_link), *((part, np.resize(wave, part.size)) for part in others)]
    pairs = [(part.astype(np.float64).ravel(), probe) for part, probe in parts]
    return [(np.einsum("i,i", x, x) ** 0.5, np.einsum("i,i", x, probe)) for x, probe in pairs]


def stored_fingerprint(owner: ReservoirBuffers, network: Callable[[], Network]) -> Tensor | None:
    """([M,] 5, 2). It is measured again only after a buffer was replaced or written to."""
    buffers = [getattr(owner, name) for name in LINK_BUFFERS + NEURON_BUFFERS]
    key = [getattr(owner, "steepness", None), *map(edit_count, buffers)]
    old_key, _, old_buffers = _known.get(owner, (None, None, ()))
    if key != old_key or any(
        old() is not new for old, new in zip(old_buffers, buffers, strict=True)
    ):
        found = _fingerprint(network())
        if found is not None and owner.leak.dim() == 1:
            found = found[0]
        _known[owner] = key, found, [weakref.ref(buffer) for buffer in buffers]
    return _known[owner][1]


def warn_if_changed(
    fitted: Tensor | None, owner: ReservoirBuffers, network: Callable[[], Network]
) -> None:
    if fitted is None or torch.compiler.is_compiling() or under_transform():
        return
    current = stored_fingerprint(owner, network)
    if current is None or fitted is current:
        return
    if ((fitted - current).abs() > _ROUNDING * current[..., :1]).any():
        warn(
            "the reservoir has changed since the readout was fitted, as it does in design, adapt "
            "or half precision, so the outputs may be far off; call fit again"
        )
