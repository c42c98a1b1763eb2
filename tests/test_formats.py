"""Files written by released versions still open whole.

`formats/v1` holds one of each, with the answers they gave then. Never regenerate them: when a
format changes, add a migration and a new folder.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import torch
from equations import close

import torch_eirc as eirc
from torch_eirc.cli import main
from torch_eirc.experiments import sweep

FOLDER = Path(__file__).parent / "formats" / "v1"
STEPS = torch.arange(120, dtype=torch.float64)
SERIES = (0.5 + 0.4 * torch.sin(STEPS / 3) + 0.002 * STEPS)[:, None]


def answers_as_before(name, values, tolerance=1e-7):
    expected = json.loads((FOLDER / "expected.json").read_text())[name]
    close(torch.as_tensor(values).flatten(), expected, tolerance)


def blank_layer():
    return eirc.EIReservoirLayer(1, 8, dtype=torch.float64)


def test_state_dicts():
    model = eirc.ReservoirComputer(blank_layer(), eirc.RidgeReadout(8, 1, 1e-3).double())
    model.load_state_dict(torch.load(FOLDER / "computer_state.pt"))
    answers_as_before("computer", model.forecast(SERIES, 3))
    model.readout.solve()  # from the saved sums
    answers_as_before("computer", model.forecast(SERIES, 3))

    ensemble = eirc.EIReservoirEnsemble([blank_layer(), blank_layer()])
    ensemble.load_state_dict(torch.load(FOLDER / "ensemble_state.pt"))
    answers_as_before("ensemble", ensemble.forecast(SERIES, 3))


def test_saved_models():
    model = eirc.ReservoirComputer.load(FOLDER / "computer.pt")
    answers_as_before("computer", model.forecast(SERIES, 3))
    model = eirc.ReservoirComputer.load(FOLDER / "auto_fit.pt")
    answers_as_before("auto_fit", model.forecast(SERIES + 0.05 * STEPS[:, None], 3))
    assert model.report.differenced == (0,)
    classifier = eirc.ReservoirClassifier.load(FOLDER / "classifier.pt")
    answers_as_before("classifier", classifier(SERIES.view(6, 20, 1)))


def test_lightning_states():
    module = eirc.ReservoirModule.load_from_checkpoint(FOLDER / "module.ckpt")
    answers_as_before("module", module.model.forecast(SERIES, 3))
    data = eirc.TimeSeriesDataModule(SERIES)
    data.load_state_dict(torch.load(FOLDER / "module.ckpt")["TimeSeriesDataModule"])
    answers_as_before("scaled", data.scale_inputs(SERIES[:3]))
    callback = eirc.AdaptationCallback()
    callback.load_state_dict({"version": 1, "steps": 7})
    assert callback.steps == 7


def test_a_model_from_the_command(tmp_path):
    np.save(tmp_path / "series.npy", SERIES.numpy())
    words = [tmp_path / "series.npy", "--horizon", 3, "--load", FOLDER / "command.pt"]
    assert main(["forecast", *map(str, words), "--out", str(tmp_path / "out.csv")]) == 0
    rows = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
    answers_as_before("command", rows[:, 1:], 1e-4)


def test_a_sweep_resumes(tmp_path):
    path = Path(shutil.copy(FOLDER / "sweep.csv", tmp_path))
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    settings = {"task": "memory", "hidden_size": 8, "train_steps": 200, "test_steps": 200}
    rows = sweep(settings | {"balance": [-1.0, 0.0]}, 1, path, progress=False)
    answers_as_before("sweep", np.array([row["score"] for row in rows]), 1e-4)
