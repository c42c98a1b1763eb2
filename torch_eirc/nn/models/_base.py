"""What the computer and the classifier share: a layer, and a readout that was solved on it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from ..._inputs._batch import Batch
from ...functional._network import Network
from ...functional.ridge._statistics import Statistics
from ..layer._layer import EIReservoirLayer, layer_batch
from ..readout._assumptions import Assumptions
from ..readout._readout import (
    RidgeReadout,
    assume,
    assumptions_of,
    refit,
    require_fit,
    solution_for,
)
from ..state._buffers import network_of
from ..state._fingerprint import stored_fingerprint, warn_if_changed
from ..state._versioned import Composite
from ._fit_checks import Run, warn_of_problems
from ._serialization import Serializable, build_parts, describe_parts


class ReservoirModel(Composite, Serializable):
    """Holds its callers to what the fit assumed."""

    def __init__(self, layer: EIReservoirLayer, readout: RidgeReadout) -> None:
        super().__init__()
        if not isinstance(layer, EIReservoirLayer) or not isinstance(readout, RidgeReadout):
            raise TypeError(
                "expected an EIReservoirLayer and a RidgeReadout, got "
                f"{type(layer).__name__} and {type(readout).__name__}"
            )
        self.layer, self.readout = layer, readout
        self.register_load_state_dict_post_hook(_after_loading)

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the input channels, if the model was fitted on a DataFrame."""
        return assumptions_of(self.readout).columns

    def _batch(self, name: str, data: Any) -> Batch:
        """A caller's sequences, with their columns in the fitted order."""
        return layer_batch(self.layer, name, data, self.columns)

    def _network(self) -> Network:
        return network_of(self.layer)

    def _require_fit(self) -> None:
        require_fit(self.readout)
        self._notice_changes()

    def _notice_changes(self) -> None:
        warn_if_changed(assumptions_of(self.readout).reservoir, self.layer, self._network)

    def _stamped(self, assumptions: Assumptions) -> Assumptions:
        """With the present reservoir, unless they name one."""
        if assumptions.reservoir is not None:
            return assumptions
        return replace(assumptions, reservoir=stored_fingerprint(self.layer, self._network))

    def _stamp_fit(self) -> None:
        """Take a readout that does not say what it was solved on to belong to this layer."""
        if self.readout.fitted:
            assume(self.readout, self._stamped(assumptions_of(self.readout)))

    def _refit(self, sums: Statistics | None, known: Assumptions, run: Run | None = None) -> None:
        """Solve afresh, and warn of a reservoir that cannot work."""
        solution = solution_for(self.readout, sums)
        assert sums is not None
        warn_of_problems(self.layer, sums, solution, run)
        refit(self.readout, sums, solution, self._stamped(known))

    def _config(self) -> dict[str, Any]:
        return describe_parts(self.layer, self.readout)

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        return cls(*build_parts(config))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._stamp_fit()


def keeping_dtype(fn: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """For a module's `_apply`: follow `fn` to another device, but not to another dtype."""

    def moved(tensor: Tensor) -> Tensor:
        result = fn(tensor)
        return result if result.dtype == tensor.dtype else tensor.to(result.device)

    return moved


def _after_loading(model: ReservoirModel, keys: Any) -> None:
    if not keys.missing_keys:
        model._stamp_fit()
