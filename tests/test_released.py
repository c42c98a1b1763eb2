"""Programs, pickles and exported graphs made with a released version still work.

`formats/v1_modules` was written by commit 880411d: every public name with its signature and the
private home that pickles record, whole-module pickles, exported programs, and their answers.
Never regenerate it.
"""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import torch
from equations import close
from test_formats import SERIES, answers_as_before

import torch_eirc as eirc
from torch_eirc.experiments import compare

FOLDER = Path(__file__).parent / "formats" / "v1_modules"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
SIGNATURES = {  # of every release
    line for path in FOLDER.parent.glob("*/api.txt") for line in path.read_text().splitlines()
}


def same(name, values):
    close(torch.as_tensor(values).flatten(), EXPECTED[name], 1e-7)


@pytest.mark.parametrize("line", sorted(SIGNATURES), ids=lambda line: line.split("(")[0])
def test_names_and_signatures(line):
    path, bracket, arguments = line.partition("(")
    found = pkgutil.resolve_name(path)
    if not bracket:
        return
    namespace = {"inf": float("inf"), "torch": torch}
    exec(f"def released({arguments}: pass", namespace)
    old = inspect.signature(namespace["released"]).parameters
    new = inspect.signature(found).parameters
    for position, (name, before) in enumerate(old.items()):
        assert (new[name].kind, new[name].default) == (before.kind, before.default)
        if before.kind is before.POSITIONAL_OR_KEYWORD:
            assert list(new)[position] == name
    assert [name for name in new.keys() - old.keys() if new[name].default is new[name].empty] == []


@pytest.fixture
def pickles():
    return torch.load(FOLDER / "pickles.pt", weights_only=False)


def test_a_pickled_layer_keeps_its_hook_and_its_draw(pickles):
    layer = pickles["layer"]
    same("layer", layer(SERIES)[0][-1])
    same("layer_adapted", layer.local_balance())
    layer.reset_parameters()
    same("layer_redrawn", layer.local_balance())


def test_pickled_models(pickles, tmp_path):
    for name in ("computer", "ensemble"):
        answers_as_before(name, pickles[name].forecast(SERIES, 3))
    answers_as_before("module", pickles["module"].model.forecast(SERIES, 3))
    for name in ("classifier", "classifier_module"):
        answers_as_before("classifier", pickles[name](SERIES.view(6, 20, 1)))
    member = pickles["ensemble"].computer(1)
    close(member.forecast(SERIES, 3), pickles["ensemble"].forecast(SERIES, 3)[1])

    pickles["auto_fit"].save(tmp_path / "again.pt")
    rising = SERIES + 0.05 * torch.arange(120.0, dtype=torch.float64)[:, None]
    for model in (pickles["auto_fit"], eirc.ReservoirComputer.load(tmp_path / "again.pt")):
        answers_as_before("auto_fit", model.forecast(rising, 3))
        assert model.report.differenced == (0,)


def test_pickled_data_and_results(pickles):
    fresh = eirc.TimeSeriesDataModule(SERIES)
    close(pickles["data"].scale_inputs(SERIES), fresh.scale_inputs(SERIES))
    close(*(next(iter(data.test_dataloader()))[1] for data in (pickles["data"], fresh)))
    same("metric", pickles["metric"].compute())
    same("intervals", pickles["backtest"].intervals(0.5).width)
    same("intervals", pickles["intervals"].width)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch cannot read a newer torch's program")
@pytest.mark.parametrize("name", ["layer", "computer", "auto_fit"])
def test_exported_programs(name):
    program = torch.export.load(FOLDER / f"{name}.pt2").module()
    same(f"exported_{name}", program(SERIES.view(3, 40, 1))[0][:, -1])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("default", {}),
        ("shuffled", {"dale": False, "shuffle": True}),
        (
            "varied",
            {
                "target_rate": "heterogeneous",
                "degree": 7,
                "balance": -1,
                "excitatory_fraction": 0.6,
            },
        ),
    ],
)
def test_a_seed_gives_the_released_network(name, options):
    layer = eirc.EIReservoirLayer(2, 60, seed=11, dtype=torch.float64, **options)
    probe = torch.arange(60.0).double().sin()
    parts = layer.weight_matrix(), layer.input_weight.T, layer.target_rate[None]
    same(f"seeded_{name}", (torch.cat(parts) @ probe)[-12:])


def test_compare_gives_the_released_scores():
    sizes = {"adapt_steps": 200, "washout": 50, "train_steps": 400, "test_steps": 200}
    cells = compare(seeds=2, progress=False, hidden_size=40, **sizes)
    assert [cell["mean"] for cell in cells] == pytest.approx(EXPECTED["compare"], rel=1e-4)
