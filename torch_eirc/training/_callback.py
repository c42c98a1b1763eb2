"""Adapting the reservoirs inside any LightningModule while it trains."""

from functools import partial
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from .._checks import check_version, whole_number
from ..nn.layer._layer import EIReservoirLayer
from ._fitting import copy_from_rank_zero
from ._module import ReservoirModule

_STATE_VERSION = 1


class AdaptationCallback(Callback):
    """Turns on the adaptation hook of every `EIReservoirLayer` in the module being fitted.

    For each layer it logs `<name>/balance`, the global balance, and `<name>/rate_error`, the mean
    distance of the neurons' average rates in the batch from their targets. Logging goes on after
    adaptation ends. A run resumed from a checkpoint adapts only for what remains.

    Args:
        max_steps: Stop adapting after this many training batches.
        max_epochs: Stop adapting after this many epochs. With neither limit it never stops.

    Attributes:
        steps: The number of batches adapted on so far.
    """

    def __init__(self, max_steps: int | None = None, max_epochs: int | None = None) -> None:
        self.max_steps = None if max_steps is None else whole_number("max_steps", max_steps, 0)
        self.max_epochs = None if max_epochs is None else whole_number("max_epochs", max_epochs, 0)
        self.steps = 0
        self._layers: dict[str, EIReservoirLayer] = {}
        self._adapting: list[Any] = []
        self._watching: list[Any] = []
        self._rate_errors: dict[str, Tensor] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        if isinstance(pl_module, ReservoirModule):
            raise ValueError(
                "a ReservoirModule must finish adapting before it fits its readout: "
                "remove AdaptationCallback and pass tuning='adapt'"
            )
        if trainer.global_step == 0:
            self.steps = 0  # a new run; a checkpoint is restored after this
        for layer in _reservoirs(pl_module).values():
            copy_from_rank_zero(layer, trainer)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._layers = _reservoirs(pl_module)
        if not self._layers:
            raise ValueError(
                f"AdaptationCallback found no EIReservoirLayer in {type(pl_module).__name__}: "
                "assign the layer as an attribute, or remove the callback"
            )
        self._watching = [
            layer.register_forward_hook(partial(_record_rate_error, self._rate_errors, name))
            for name, layer in self._layers.items()
        ]

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._rate_errors.clear()
        limits = ((self.steps, self.max_steps), (trainer.current_epoch, self.max_epochs))
        if any(limit is not None and done >= limit for done, limit in limits):
            _remove(self._adapting)
            return
        self.steps += 1
        if not self._adapting:
            self._adapting = [layer.register_adaptation_hook() for layer in self._layers.values()]

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        for name, layer in self._layers.items():
            pl_module.log(f"{name}/balance", layer.local_balance().mean(), batch_size=1)
            if name in self._rate_errors:
                pl_module.log(f"{name}/rate_error", self._rate_errors[name], batch_size=1)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._detach()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._detach()

    def state_dict(self) -> dict[str, Any]:
        return {"version": _STATE_VERSION, "steps": self.steps}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_version("the callback's state", state_dict.get("version"), _STATE_VERSION)
        self.steps = state_dict["steps"]

    def _detach(self) -> None:
        _remove(self._adapting)
        _remove(self._watching)
        self._layers = {}


def _reservoirs(module: LightningModule) -> dict[str, EIReservoirLayer]:
    return {name: m for name, m in module.named_modules() if isinstance(m, EIReservoirLayer)}


def _remove(handles: list[Any]) -> None:
    while handles:
        handles.pop().remove()


def _record_rate_error(
    errors: dict[str, Tensor], name: str, layer: EIReservoirLayer, inputs: Any, output: Any
) -> None:
    if layer.training:
        rates = output[0].data if isinstance(output[0], PackedSequence) else output[0]
        errors[name] = (rates.detach().flatten(0, -2).mean(0) - layer.target_rate).abs().mean()
