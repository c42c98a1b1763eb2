"""Without an extra, every door that needs it gives one line with the command that installs it."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
SCRIPT = """
import contextlib, importlib, io, json, sys, traceback
extras = ["pandas", "matplotlib", "sklearn", "openpyxl", "xlrd", "pyarrow"]
# These two would find Matplotlib's metadata, and so take it to be installed.
sys.modules.update(dict.fromkeys([*extras, "lightning", "torchmetrics"]))
from torch_eirc.cli import main

said = {}
def attempt(door, use):
    try:
        return use()
    except ImportError as error:
        assert "During handling" not in traceback.format_exc()
        if not (error.name or "").startswith(("lightning", "torchmetrics")):
            said[door] = str(error)

for suffix in ("", ".data", ".metrics", ".diagnostics", ".experiments", ".plots", ".estimators"):
    package = attempt(suffix, lambda: importlib.import_module("torch_eirc" + suffix))
    for name in package.__all__ if package else ():
        attempt(f"{suffix}.{name}", lambda: getattr(package, name))
for words in (["forecast", "sales.csv"], ["reproduce", "--out", "results"]):
    with contextlib.redirect_stderr(io.StringIO()) as stream:
        assert main(words) == 1
    said[words[0]] = stream.getvalue()
print(json.dumps(said))
"""


def test_every_door(tmp_path):
    from torch_eirc import plots

    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    data, plot = ("pandas", "data"), ("matplotlib", "plot")
    expected = dict.fromkeys([".forecast", ".read_series", ".data.read_series", "forecast"], data)
    expected |= {f".plots.{name}": plot for name in plots.__all__}
    expected |= {"reproduce": plot, ".estimators": ("scikit-learn", "sklearn")}
    said = json.loads(run.stdout)
    assert said.keys() == expected.keys()
    for door, (package, extra) in expected.items():
        (line,) = said[door].splitlines()
        assert f"pip install {package}," in line and f'pip install ".[{extra}]"' in line


def test_the_advice_covers_the_extras_that_the_project_declares():
    from torch_eirc._lazy import _EXTRAS

    declared = {
        (requirement.partition(">")[0], extra)
        for extra, requirements in PROJECT["project"]["optional-dependencies"].items()
        for requirement in requirements
        if extra not in ("dev", "docs", "bench") and not requirement.startswith("torch-eirc")
    }
    assert set(_EXTRAS.values()) == declared


def test_another_missing_module_is_not_blamed_on_an_extra():
    from torch_eirc._lazy import explaining_extras

    with pytest.raises(ModuleNotFoundError, match=r"^No module named"), explaining_extras("it"):
        import absent_from_every_extra  # noqa: F401
