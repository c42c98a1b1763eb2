"""A fitted module reads new data in the units and the order of the data it was fitted on."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from equations import close, varied_layer
from lightning_helpers import QUIET, seeded_hybrid, trainer

import torch_eirc as eirc
from torch_eirc import ReservoirModule, TimeSeriesDataModule

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings(QUIET),
]

STEPS = np.arange(400)
OLD = pd.DataFrame({"a": 20 + 5 * np.sin(STEPS / 5), "b": 3 * np.cos(STEPS / 7)})
NEW = (OLD + OLD.mean()) / 2  # half the swing
LOW, SPAN = OLD[:320].min().to_numpy(), np.ptp(OLD[:320].to_numpy(), axis=0)


def blank():
    return ReservoirModule(varied_layer(input_spread=0.2), eirc.RidgeReadout(37, 2, 1e-4).double())


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    module, runner, path = blank(), trainer(), tmp_path_factory.mktemp("fit") / "module.ckpt"
    runner.fit(module, TimeSeriesDataModule(OLD))
    runner.save_checkpoint(path)
    return module, path


def expected_outputs(module):
    return module((NEW.to_numpy() - LOW) / SPAN)[0].numpy() * SPAN + LOW


@pytest.mark.parametrize("as_loader", [False, True])
@pytest.mark.parametrize("route", ["same", "checkpoint", "state_dict", "ckpt_path"])
def test_a_new_data_module_takes_over_the_scaling_and_columns(fitted, route, as_loader):
    module, options = fitted[0], {"ckpt_path": fitted[1]} if route == "ckpt_path" else {}
    if route != "same":
        module = (
            ReservoirModule.load_from_checkpoint(fitted[1]) if route == "checkpoint" else blank()
        )
    if route == "state_dict":
        module.load_state_dict(fitted[0].state_dict())
    expected, data = expected_outputs(fitted[0]), TimeSeriesDataModule(NEW[["b", "a"]])
    (outputs,) = trainer().predict(
        module, data.predict_dataloader() if as_loader else data, **options
    )
    close(data.unscale_targets(outputs[0]), expected)

    data = TimeSeriesDataModule(NEW[["b", "a"]])
    source = data.test_dataloader() if as_loader else data
    (scores,) = trainer().test(module, source, verbose=False, **options)
    errors = (expected[359:-1] - NEW[360:].to_numpy()) / SPAN
    assert scores["test_rmse"] == pytest.approx(np.sqrt(np.square(errors).mean()), rel=1e-4)


def test_a_checkpoint_of_the_first_format_hands_over_its_scaling():
    path = Path(__file__).parents[1] / "formats" / "v1" / "module.ckpt"
    data = TimeSeriesDataModule(np.sin(STEPS / 3))
    trainer().predict(ReservoirModule.load_from_checkpoint(path), data)
    close(data.state_dict()["inputs"], torch.load(path)["TimeSeriesDataModule"]["inputs"])


def test_a_refit_takes_the_new_scaling(fitted):
    module, fresh = ReservoirModule.load_from_checkpoint(fitted[1]), blank()
    fresh.model.layer.load_state_dict(module.model.layer.state_dict())
    for each in (module, fresh):
        trainer().fit(each, TimeSeriesDataModule(NEW))
    data = TimeSeriesDataModule(OLD)
    close(trainer().predict(module, data)[0], trainer().predict(fresh, data)[0])
    close(data.scale_inputs(NEW[["b", "a"]][:320]).amax(0), np.ones(2))


def test_prediction_needs_no_targets():
    module = ReservoirModule(varied_layer(), eirc.RidgeReadout(37, 1, 1e-4).double())
    old = TimeSeriesDataModule(OLD, OLD[["b"]] + 100)
    trainer().fit(module, old)
    new = TimeSeriesDataModule(NEW)
    (outputs,) = trainer().predict(module, new)
    close(new.unscale_targets(outputs[0]), old.unscale_targets(module(old.scale_inputs(NEW))[0]))


def test_data_scaled_by_hand_is_left_alone(fitted):
    data = TimeSeriesDataModule((NEW - LOW) / SPAN, normalize=False)
    with pytest.warns(UserWarning, match="normalize=False"):
        (outputs,) = trainer().predict(fitted[0], data)
    close(outputs[0].numpy() * SPAN + LOW, expected_outputs(fitted[0]))


def test_the_washout_and_horizon_are_remembered(fitted):
    with pytest.warns(UserWarning, match="fewer than the washout of 63"):
        fitted[0].model.forecast(np.ones((10, 2)) / 2, 1)
    with pytest.warns(UserWarning, match="horizon=1, and this data has horizon=5"):
        trainer().test(fitted[0], TimeSeriesDataModule(OLD, horizon=5), verbose=False)
    module = blank()
    trainer().fit(module, TimeSeriesDataModule(OLD, horizon=5))
    with pytest.warns(UserWarning, match="horizon=5, but forecast"):
        module.model.forecast(np.ones((100, 2)) / 2, 1)


def test_your_own_module_is_warned_and_the_remedy_works():
    module, old, new = (
        seeded_hybrid(),
        TimeSeriesDataModule(OLD["a"]),
        TimeSeriesDataModule(NEW["a"]),
    )
    trainer().fit(module, old)
    with pytest.warns(UserWarning, match="scaled by its own range.*load_state_dict"):
        trainer().validate(module, new, verbose=False)
    new.load_state_dict(old.state_dict())
    trainer().validate(module, new, verbose=False)
