"""The fast path from a layer to its CPU loops, for calls that nothing records or traces.

Whatever is not plainly in order takes the operators, which also word the errors.
"""

import weakref
from collections.abc import Sequence
from operator import attrgetter, itemgetter
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._runtime._torch import is_observed, own_buffers
from ...kernels._arguments import check_link_ends, checked_network
from ..state._buffers import StoredReservoir, network_of
from ..state._exact_buffer import ExactBuffer
from ..state._integrity import LINK_BUFFERS, NEURON_BUFFERS

if TYPE_CHECKING:
    from ...kernels.cpu.reservoir._layer_cache import LayerCache

_MOST_LINKS = 4_000_000  # a cache holds a copy and a layout, for as long as its layer lives
_caches: "weakref.WeakKeyDictionary[StoredReservoir, LayerCache]" = weakref.WeakKeyDictionary()
_in_order, _requires_grad = itemgetter(*LINK_BUFFERS, *NEURON_BUFFERS), attrgetter("requires_grad")


def buffers_of(layer: StoredReservoir) -> Sequence[Tensor]:
    """In the order of a `Network`; none if pruning or the like has taken one over."""
    try:
        return _in_order(own_buffers(layer))
    except KeyError:
        return ()


def cache_of(layer: StoredReservoir, any_size: bool = False) -> "LayerCache | None":
    """The layer as it is now, ready for the Numba loops, if they can read its buffers in place."""
    buffers = buffers_of(layer)
    if layer.backend not in ("auto", "numba") or not buffers:
        return None
    if torch.is_grad_enabled() and any(map(_requires_grad, buffers[2:])):
        return None
    cache = _caches.get(layer)
    if cache is not None and cache.is_valid(buffers, layer.steepness):
        return cache
    drop_cache(layer)
    small = buffers[0].numel() <= _MOST_LINKS
    if not (small or any_size) or not all(map(is_plain, buffers)):
        return None
    network = checked_network(network_of(layer))
    check_link_ends(network, readable=True)
    if any(a.data_ptr() != b.data_ptr() for a, b in zip(buffers, network, strict=False)):
        return None  # converted to another dtype
    from ...kernels.cpu.reservoir._layer_cache import LayerCache

    cache = LayerCache(buffers, layer.steepness, network)
    if small:
        _caches[layer] = cache
    return cache


def drop_cache(layer: StoredReservoir) -> None:
    _caches.pop(layer, None)


def is_plain(buffer: Tensor) -> bool:
    """Whether the Numba loops can read it in place."""
    dense = type(buffer) in (Tensor, ExactBuffer) and buffer.layout == torch.strided
    in_place = dense and buffer.is_cpu and buffer.is_contiguous() and not buffer.requires_grad
    return in_place and buffer.dtype.itemsize != 2


def fast_path_run(layer: StoredReservoir, inputs: Any, state: Any) -> tuple[Tensor, Tensor] | None:
    """What the layer's `forward` returns, or None if this call must go the long way."""
    for tensor in (inputs,) if state is None else (inputs, state):
        if type(tensor) is not Tensor or not tensor.is_cpu or tensor.requires_grad:
            return None
    if is_observed() or (cache := cache_of(layer)) is None:
        return None
    try:
        values = inputs.numpy()
        first = cache.start if state is None else state.numpy()
    except (TypeError, RuntimeError):  # sparse, or of a dtype that NumPy lacks
        return None

    batched, size = values.ndim == 3, len(cache.start)
    time_first = batched and not layer.batch_first
    values = values.swapaxes(0, 1) if time_first else values if batched else values[None]
    if values.shape[2:] != (cache.channels,) or not values.size:
        return None
    expected = (len(values), size) if batched and state is not None else (size,)
    if first.shape != expected or not values.dtype == first.dtype == cache.start.dtype:
        return None

    rates, last = cache.run(values, first)
    if not batched:
        rates, last = rates[0], last[0]
    elif time_first:
        rates = rates.swapaxes(0, 1).copy()
    return torch.from_numpy(rates), torch.from_numpy(last)
