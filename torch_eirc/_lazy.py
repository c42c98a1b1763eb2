"""Exports that load on first use, so that importing the package stays cheap."""

import importlib.util
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# Pickles record the private module in which a release defined a class or function.
_MOVED = {
    "data._reader": "io._reader",
    "experiments._backtest": "forecasting._backtest",
    "experiments._compare": "paper._compare",
    "experiments._intervals": "forecasting._intervals",
    "experiments._presets": "paper._presets",
    "experiments._reproduce": "paper._reproduce",
    "experiments._rows": "metrics._rows",
    "functional._wiring": "functional.wiring._random",
    "metrics._memory_capacity": "metrics._classes",
    "metrics._valid_time": "metrics._classes",
    "plots._forecast": "plots._signals",
    "plots._studies": "paper._figures",
    "training._auto_fit": "auto._fit",
}
_RENAMED = {"Wiring": "RandomWiring"}


def lazy_exports(package: str, homes: dict[str, list[str]]) -> Callable[[str], Any]:
    """A module `__getattr__` for subpackages, and the names under each relative module."""
    home_of = {name: home for home, names in homes.items() for name in names}

    def load(name: str) -> Any:
        if name in home_of:
            value = getattr(importlib.import_module(home_of[name], package), name)
        elif name.isidentifier() and importlib.util.find_spec(f"{package}.{name}"):
            value = importlib.import_module(f"{package}.{name}")
        else:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        setattr(sys.modules[package], name, value)
        return value

    return load


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that walk sys.modules must not set off an import
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix(f"{__package__}.")]
        return getattr(importlib.import_module(f".{home}", __package__), _RENAMED.get(name, name))


def keep_old_pickles_loading() -> None:
    for old in _MOVED:
        sys.modules[f"{__package__}.{old}"] = _MovedModule(f"{__package__}.{old}")
