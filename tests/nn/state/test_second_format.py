"""`formats/v2` holds states with a checksum and what the fit assumed. Never regenerate it."""

import json

import pandas as pd
import pytest
import torch
from equations import close
from lightning_helpers import trainer
from test_formats import FOLDER, SERIES

import torch_eirc as eirc

SECOND = FOLDER.parent / "v2"
# The files were fitted on "level" and then "square".
TABLE = pd.DataFrame({"square": SERIES[:, 0].numpy() ** 2, "level": SERIES[:, 0].numpy()})


def same(name, values):
    close(values.flatten(), json.loads((SECOND / "expected.json").read_text())[name], 1e-7)


def blank_layer():
    return eirc.EIReservoirLayer(2, 8, dtype=torch.float64)


@pytest.mark.filterwarnings("error::UserWarning")
def test_models_and_state_dicts():
    computer = eirc.ReservoirComputer(blank_layer(), eirc.RidgeReadout(8, 2).double())
    computer.load_state_dict(torch.load(SECOND / "computer_state.pt"))
    assert computer.washout == 10
    same("computer", computer.predict(TABLE[:3], computer.last_state))
    for name in ("computer", "auto_fit"):
        model = eirc.ReservoirComputer.load(SECOND / f"{name}.pt")
        same(name, model.predict(TABLE[:3], model.last_state))
    ensemble = eirc.EIReservoirEnsemble([blank_layer(), blank_layer()])
    ensemble.load_state_dict(torch.load(SECOND / "ensemble_state.pt"))
    same("ensemble", ensemble.predict(TABLE[:3], ensemble.last_state)[0])
    same("classifier", eirc.ReservoirClassifier.load(SECOND / "classifier.pt")(TABLE))


def test_a_shifted_model_that_a_stream_taught_goes_on_learning():
    model = eirc.ReservoirComputer.load(SECOND / "shifted_stream.pt")
    stream = model.stream(model.last_state, forgetting=0.99)
    outputs = torch.cat([stream.step(SERIES[t], SERIES[t + 1]) for t in range(100, 103)])
    close(outputs, [1.0112756204274138, 0.9509068626149287, 0.8584123771799843], 1e-7)
    assert "shifted" in repr(model.layer)


def test_a_checkpoint():
    module = eirc.ReservoirModule.load_from_checkpoint(SECOND / "module.ckpt")
    data = eirc.TimeSeriesDataModule(TABLE, test_fraction=0.5)  # so its own range is another
    same("module", trainer().predict(module, data)[0][0, -3:])


@pytest.mark.parametrize("name", ["computer", "auto_fit"])
def test_a_model_of_the_first_format_notices_a_later_design(name):
    model = eirc.ReservoirComputer.load(FOLDER / f"{name}.pt")
    model.layer.design(3.0)
    with pytest.warns(UserWarning, match="changed since"):
        model.predict(SERIES)


def test_the_recurrent_module_from_its_state_its_pickle_and_its_seed():
    saved = torch.load(SECOND / "rnn.pt", weights_only=False)
    options = {"batch_first": True, "neurons": 16, "dtype": torch.float64}
    loaded, seeded = (eirc.EIReservoirRNN(1, 4, 2, seed=seed, **options) for seed in (0, 7))
    loaded.load_state_dict(saved["state"])
    for rnn in (loaded, saved["module"], seeded):
        close(rnn(SERIES.view(6, 20, 1))[0][:, -1], saved["outputs"])
    with pytest.raises(RuntimeError, match="format version 9"):
        loaded.load_state_dict(saved["state"] | {"format_version": torch.tensor(9)})
