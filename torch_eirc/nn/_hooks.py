"""A layer's adaptation hooks."""

import weakref
from collections import OrderedDict
from typing import Any, Self


class AdaptationHooks(OrderedDict[int, bool]):
    """Each handle's id, with whether to synchronize. A handle reaches the deep copies too."""

    def __init__(self, hooks: Any = ()) -> None:
        super().__init__(hooks)
        self._copies: weakref.WeakValueDictionary[int, Self] = weakref.WeakValueDictionary()
        self._original: Self | None = None

    def __delitem__(self, key: int) -> None:
        super().__delitem__(key)
        for copy in list(self._copies.values()):
            if key in copy:
                del copy[key]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        copy = type(self)(self)
        copy._original = self  # keeps the chain whole when a copy in between is dropped
        self._copies[id(copy)] = copy
        return copy

    def __reduce__(self) -> Any:
        return OrderedDict, (list(self.items()),)
