"""Exports that load on first use, so that importing the package stays cheap."""

import importlib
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
    "plots._studies": "paper._figures",
    "training._auto_fit": "auto._fit",
}
_RENAMED = {"Wiring": "RandomWiring"}


def lazy_exports(package: str, homes: dict[str, list[str]]) -> Callable[[str], Any]:
    """Return a module `__getattr__` that imports the names listed under each relative module."""
    home_of = {name: home for home, names in homes.items() for name in names}

    def load(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(home_of[name], package)
        value = module if home_of[name] == f".{name}" else getattr(module, name)
        setattr(sys.modules[package], name, value)
        return value

    return load


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that walk sys.modules must not set off an import
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix(f"{__package__}.")]
        return getattr(importlib.import_module(f".{home}", __package__), _RENAMED.get(name, name))


def keep_old_pickles_loading() -> None:
    for old in _MOVED:
        sys.modules[f"{__package__}.{old}"] = _MovedModule(f"{__package__}.{old}")
