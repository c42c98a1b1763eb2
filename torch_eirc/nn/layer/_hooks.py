"""What lets the handle of an adaptation hook reach a layer's deep copies."""

import copy
import weakref
from typing import Any, Self


class HookFamily:
    """Stands in for a layer's `hooks` in a `RemovableHandle`, and passes removals on.

    The hooks themselves stay a plain dictionary, which `torch.compile` can read.
    """

    def __init__(self, hooks: dict[int, bool], original: Self | None = None) -> None:
        self._hooks = hooks
        self._original = original  # keeps the chain whole when a copy in between is dropped
        self._copies: weakref.WeakSet[Self] = weakref.WeakSet()

    def __contains__(self, key: int) -> bool:
        return key in self._hooks or any(key in twin for twin in self._copies)

    def __delitem__(self, key: int) -> None:
        self._hooks.pop(key, None)
        for twin in self._copies:
            del twin[key]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = type(self)(copy.deepcopy(self._hooks, memo), self)
        self._copies.add(twin)
        return twin

    def __reduce__(self) -> Any:
        return type(self), (self._hooks,)
