"""Old pickles record the private module, and the name, under which a release defined a class."""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "_classes": "_inputs._class_labels",
    "auto._classify": "auto.classify._classify",
    "auto._fit": "auto.fit._fit",
    "data._reader": "io._reader",
    "experiments._backtest": "forecasting.evaluation._backtest",
    "experiments._compare": "paper._compare",
    "experiments._intervals": "forecasting.evaluation._conformal",
    "experiments._presets": "paper._presets",
    "experiments._reproduce": "paper._reproduce",
    "experiments._rows": "metrics._rows",
    "forecasting._backtest": "forecasting.evaluation._backtest",
    "forecasting._intervals": "forecasting.evaluation._conformal",
    "functional._statistics": "functional.ridge._statistics",
    "functional._wiring": "functional.wiring._random",
    "kernels._block": "functional.recurrent._glu",
    "metrics._memory_capacity": "metrics._classes",
    "metrics._valid_time": "metrics._classes",
    "nn._assumptions": "nn.readout._assumptions",
    "nn._bank": "nn.pooling._bank",
    "nn._classifier": "nn.models._classifier",
    "nn._computer": "nn.models._computer",
    "nn._distributed_sums": "nn.readout._distributed_sums",
    "nn._ensemble": "nn.models._ensemble",
    "nn._feedback": "nn.models._closed_loop",
    "nn._gated": "nn.recurrent._glu",
    "nn._hooks": "nn.layer._hooks",
    "nn._layer": "nn.layer._layer",
    "nn._model": "nn.models._base",
    "nn._readout": "nn.readout._readout",
    "nn._rnn": "nn.recurrent._rnn",
    "nn._rnn_block": "nn.recurrent._block",
    "nn._scaling": "nn.readout._scaling",
    "nn._sequence_model": "nn.pooling._sequence_model",
    "nn._steppers": "nn.streaming._steppers",
    "nn._stream": "nn.streaming._stream",
    "nn._stream_learning": "nn.streaming._online_learning",
    "plots._forecast": "plots._signals",
    "plots._studies": "paper._figures",
    "training._auto_fit": "auto.fit._fit",
}
_RENAMED = {"Form": "GLUConfig", "GatedMap": "GatedLinear", "Wiring": "RandomWiring"}


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that walk sys.modules must not set off an import
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix(f"{__package__}.")]
        return getattr(importlib.import_module(f".{home}", __package__), _RENAMED.get(name, name))


def renamed_attributes(state: dict[str, Any], **new_names: str) -> dict[str, Any]:
    """A pickled object's `state`, with an earlier release's attributes under their `new_names`."""
    return {new_names.get(name, name): value for name, value in state.items()}


def keep_old_pickles_loading() -> None:
    for old in _MOVED:
        sys.modules[f"{__package__}.{old}"] = _MovedModule(f"{__package__}.{old}")
