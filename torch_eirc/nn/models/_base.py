"""What the computer and the classifier share: a layer, and a readout that was solved on it."""

from dataclasses import replace
from typing import Any

from torch import nn

from ..._inputs._batch import Batch
from ...functional._network import Network
from ..execution._chunks import Runner
from ..layer._layer import EIReservoirLayer, layer_batch
from ..readout._assumptions import Assumptions
from ..readout._readout import RidgeReadout, assume, assumptions_of, require_fit
from ..state._buffers import network_of
from ..state._fingerprint import stored_fingerprint, warn_if_changed
from ..state._versioned import check_saved_parts
from ._serialization import check_parts


class ReservoirModel(nn.Module):
    """Holds its callers to what the fit assumed."""

    def __init__(self, layer: EIReservoirLayer, readout: RidgeReadout) -> None:
        super().__init__()
        check_parts(layer, readout)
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

    def _runner(self) -> Runner:
        return Runner(self.layer.backend, self._network())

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._stamp_fit()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *rest: Any
    ) -> None:
        check_saved_parts(self.named_children(), state_dict, prefix, local_metadata)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)


def _after_loading(model: ReservoirModel, keys: Any) -> None:
    if not keys.missing_keys:
        model._stamp_fit()
