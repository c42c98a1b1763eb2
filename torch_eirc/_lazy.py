"""Exports that load on first use, so that importing the package stays cheap and needs no extra."""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# For each optional module, the name that pip knows it by, and the extra that has it.
_EXTRAS = {
    "pandas": ("pandas", "data"),
    "matplotlib": ("matplotlib", "plot"),
    "openpyxl": ("openpyxl", "excel"),
    "xlrd": ("xlrd", "excel"),
    "pyarrow": ("pyarrow", "parquet"),
    "sklearn": ("scikit-learn", "sklearn"),
}


def install_advice(error: ModuleNotFoundError) -> str | None:
    """What is needed and the command that installs it, if the module belongs to an extra."""
    if (found := _EXTRAS.get((error.name or "").partition(".")[0])) is None:
        return None
    # Never the project's own name, which an index would resolve to nothing, or to a stranger's.
    package, extra = found
    in_clone = f'pip install ".[{extra}]" in a clone of torch-eirc'
    return f"needs {package}: run pip install {package}, or {in_clone}"


@contextmanager
def explaining_extras(user: str) -> Iterator[None]:
    """Around imports: if an extra is missing, say that `user` needs it, and how to install it."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (advice := install_advice(error)) is None:
            raise
        raise ModuleNotFoundError(f"{user} {advice}", name=error.name) from None


def lazy_exports(package: str, homes: dict[str, list[str]]) -> Callable[[str], Any]:
    """A module `__getattr__` for subpackages, and the names under each relative module."""
    home_of = {name: home for home, names in homes.items() for name in names}

    def load(name: str) -> Any:
        if name in home_of:
            with explaining_extras(f"{package}.{name}"):
                value = getattr(importlib.import_module(home_of[name], package), name)
        elif name.isidentifier() and importlib.util.find_spec(f"{package}.{name}"):
            value = importlib.import_module(f"{package}.{name}")
        else:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        setattr(sys.modules[package], name, value)
        return value

    return load
