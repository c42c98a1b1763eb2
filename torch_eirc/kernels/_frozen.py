"""Copies of a reservoir's wiring that nothing writes to, so that their layouts can be kept.

An operator cannot tell whether a tensor has changed: compiled code gives it views with fresh counts
of writes, and reuses memory. So a module vouches for its wiring by passing these very objects.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from torch import Tensor

from ..functional._network import Network

T = TypeVar("T")
_derived: dict[int, dict[Hashable, Any]] = {}  # by a copy's id; those made together share one


def frozen_copies(wiring: Sequence[Tensor]) -> list[Tensor]:
    """Of the link targets, the link sources and the inhibitory flags, each (M, L)."""
    copies, shared = [tensor.clone() for tensor in wiring], dict[Hashable, Any]()
    for copy in copies:
        _derived[id(copy)] = shared
        weakref.finalize(copy, _derived.pop, id(copy))
    return copies


def is_frozen(network: Network) -> bool:
    shared = _derived.get(id(network.link_target))
    others = network.link_source, network.link_inhibitory
    return shared is not None and all(_derived.get(id(other)) is shared for other in others)


def derived(network: Network, name: str, make: Callable[[], T]) -> T:
    """`make()`, which runs once for frozen wiring. Its result must not hold on to the wiring."""
    if not is_frozen(network):
        return make()
    shared = _derived[id(network.link_target)]
    key = name, id(network.link_target), network.leak.shape[1]  # a transposed network has its own
    if key not in shared:
        shared[key] = make()
    return shared[key]
