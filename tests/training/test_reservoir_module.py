import copy
import pickle

import numpy as np
import pytest
import torch
from lightning_helpers import QUIET, SMALL_TASK, echo_data, loader, reservoir_module, trainer
from sklearn.linear_model import Ridge
from torch.nn.utils.rnn import pack_sequence
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset

from torch_eirc import (
    LorenzDataModule,
    MackeyGlassDataModule,
    MemoryCapacityDataModule,
    NARMA10DataModule,
    TimeSeriesDataModule,
)

pytestmark = pytest.mark.filterwarnings(QUIET)


def assert_fitted_on(module, inputs, targets, washout=0):
    """Compare the readout with scikit-learn's on the rates of the module's own layer."""
    rates = torch.cat([module.model.layer(x)[0][washout:] for x in inputs])
    expected = Ridge(1e-6, solver="svd").fit(rates, torch.cat([y[washout:] for y in targets]))
    outputs = module.model.readout(rates).detach()
    assert module.model.readout.sample_count == len(rates)
    np.testing.assert_allclose(outputs.flatten(), expected.predict(rates).flatten(), atol=1e-7)


@pytest.mark.parametrize("tuning", ["design", "adapt", "none"])
def test_fit_tunes_on_the_adaptation_split_and_then_solves(tuning):
    data, module = NARMA10DataModule(**SMALL_TASK), reservoir_module(tuning)
    expected = copy.deepcopy(module.model.layer)
    if tuning == "design":
        expected.design(data.task.adapt.inputs.mean(0))
    elif tuning == "adapt":
        expected.adapt(data.task.adapt.inputs)
    runner = trainer()
    runner.fit(module, datamodule=data)
    assert_close(module.model.layer.link_weight, expected.link_weight, atol=1e-12, rtol=0)
    assert_fitted_on(module, [data.task.train.inputs], [data.task.train.targets], washout=30)

    def rmse(split):
        return (module(split.inputs)[0] - split.targets)[30:].square().mean().sqrt().item()

    assert runner.callback_metrics["val_rmse"].item() == pytest.approx(rmse(data.task.validation))
    (scores,) = runner.test(module, datamodule=data, verbose=False)
    assert scores == {"test_rmse": pytest.approx(rmse(data.task.test))}
    (outputs,) = runner.predict(module, datamodule=data)
    assert_close(outputs[0], module(data.task.test.inputs)[0])


def test_the_memory_task_logs_its_capacity():
    data = MemoryCapacityDataModule(max_delay=8, **SMALL_TASK)
    module = reservoir_module(outputs=8, spectral_radius=0.9)
    trainer().fit(module, datamodule=data)
    assert module.model.layer.spectral_radius() == pytest.approx(0.9, abs=0.01)
    inputs, targets = data.task.validation
    pairs = zip(module(inputs)[0][30:].T, targets[30:].T, strict=True)
    capacity = sum(np.corrcoef(x, y)[0, 1] ** 2 for x, y in pairs)
    (scores,) = trainer().validate(module, data.val_dataloader(), verbose=False)
    assert scores == {"val_memory_capacity": pytest.approx(capacity)}


@pytest.mark.filterwarnings("ignore:.*outlasted the horizon")
@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("data_module", [MackeyGlassDataModule, LorenzDataModule])
def test_chaotic_tasks_are_scored_in_closed_loop(data_module, batch_first):
    data = data_module(horizon=100, forecast_every=90, **SMALL_TASK)
    module = reservoir_module(layer={"batch_first": batch_first, "target_rate": 0.3})
    trainer().fit(module, datamodule=data)
    series, valid_steps = data.task.test.inputs, []
    for start in (30, 120, 210):
        truth = series[start : start + 100]
        outputs, state = module(series[:start])
        step = 0
        while step < 100 and abs(outputs[-1] - truth[step]) <= 0.4 * truth.std(correction=0):
            outputs, state = module(outputs[-1:], state)
            step += 1
        valid_steps.append(step)
    assert 0 < min(valid_steps) < 100
    assert trainer().test(module, datamodule=data, verbose=False)[0] == {
        "test_valid_time": pytest.approx(np.mean(valid_steps) * data.task.dt),
        "test_outlasted": pytest.approx(valid_steps.count(100) / 3),
    }


@pytest.mark.parametrize(
    ("options", "sequences"),
    [
        ({"max_epochs": None}, 7),
        ({"max_epochs": 3, "min_epochs": 3}, 7),
        ({"limit_val_batches": 0}, 7),
        ({"val_check_interval": 1}, 7),
        ({"accumulate_grad_batches": 3, "gradient_clip_val": 1.0}, 7),
        ({"max_steps": 2}, 4),
        ({"fast_dev_run": True}, 2),
    ],
)
def test_the_readout_counts_each_sample_once_however_the_run_ends(options, sequences):
    inputs, targets = echo_data()
    module, runner = reservoir_module(washout=5), trainer(**options)
    runner.fit(module, loader(inputs, targets), loader(*echo_data(seed=1)))
    assert runner.current_epoch == options.get("min_epochs", 1)
    assert_fitted_on(module, inputs[:sequences], targets[:sequences], washout=5)


def test_fit_after_validate_starts_the_readout_again():
    module = reservoir_module("adapt")
    module.model.fit(*echo_data(seed=1))
    trainer().validate(module, loader(*echo_data()), verbose=False)
    for seed in (2, 3):
        data = echo_data(seed=seed)
        runner = trainer()
        runner.fit(module, loader(*data), loader(*data))
        assert_fitted_on(module, *data)
    runner.fit(module, loader(*echo_data(seed=4)))  # no epoch is left, so nothing may change
    assert_fitted_on(module, *data)
    module.model.accumulate(*data)
    module.model.layer.adapt(data[0])
    assert module.model.readout.sample_count == 2 * 7 * 40


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "64-true"])
def test_precision_never_lowers_the_fit(precision):
    data = MemoryCapacityDataModule(max_delay=20, **SMALL_TASK)
    settings = {"outputs": 20, "layer": {"input_spread": 0.05}}
    module, exact = reservoir_module(dtype=torch.float32, **settings), reservoir_module(**settings)
    scores = []
    for model, runner in ((module, trainer(precision=precision)), (exact, trainer())):
        runner.fit(model, datamodule=data)
        scores.append(runner.callback_metrics["val_memory_capacity"].item())
    assert scores[0] == pytest.approx(scores[1], abs=1e-2)


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_statistics_stay_float64_in_a_half_precision_model(precision):
    module = reservoir_module(dtype=torch.float32)
    trainer(precision=precision).fit(module, loader(*echo_data()))
    saved = module.half().state_dict()
    assert {saved[key].dtype for key in saved if "statistics" in key} == {torch.float64}


@pytest.mark.parametrize("tuning", ["design", "adapt"])
def test_padding_and_packing_give_the_same_model(tuning):
    inputs, targets = echo_data()
    lengths = torch.tensor([40, 12, 25, 33, 9, 40, 17])
    mask = torch.arange(40) < lengths.unsqueeze(1)
    samples = [(x[:n], y[:n]) for x, y, n in zip(inputs, targets, lengths, strict=True)]

    def pack(batch):
        return [pack_sequence(part, enforce_sorted=False) for part in zip(*batch, strict=True)]

    packed, padded = (reservoir_module(tuning, washout=4) for _ in range(2))
    trainer().fit(packed, DataLoader(samples, 2, collate_fn=pack))
    inputs, targets = (part.masked_fill(~mask[..., None], torch.nan) for part in (inputs, targets))
    trainer().fit(padded, loader(inputs, targets[..., 0], mask))
    assert_close(packed.model.layer.link_weight, padded.model.layer.link_weight)
    for module in (packed, padded):
        assert_fitted_on(module, *zip(*samples, strict=True), washout=4)
    (outputs,) = trainer().predict(packed, DataLoader(samples, 7, collate_fn=pack))
    assert_close(outputs, [packed(x)[0] for x, _ in samples])


def test_own_series_with_unequal_lengths_and_missing_targets():
    waves = [50 + 10 * np.sin(0.3 * np.arange(length) + length) for length in (400, 300, 350)]
    observed = [np.where(np.arange(len(x)) % 7 == 0, np.nan, x) for x in waves]
    data = TimeSeriesDataModule(waves, observed, horizon=3, window=100, validation_fraction=0)
    module, runner = reservoir_module(dtype=torch.float32), trainer()
    runner.fit(module, datamodule=data)
    assert runner.test(module, datamodule=data, verbose=False)[0]["test_rmse"] < 0.01
    (outputs,) = runner.predict(module, datamodule=data)
    future = 50 + 10 * np.sin(0.3 * np.arange(300, 303) + 300)
    np.testing.assert_allclose(data.unscale_targets(outputs[1][-3:, 0]), future, atol=0.2)


def test_several_loaders_are_scored_apart():
    module, data = reservoir_module(), [echo_data(seed=seed) for seed in (1, 2)]
    module.model.fit(*echo_data())
    scores = trainer().test(module, [loader(*pair) for pair in data], verbose=False)
    for index, (inputs, targets) in enumerate(data):
        rmse = (module(inputs)[0] - targets).square().mean().sqrt().item()
        assert scores[index][f"test_rmse/dataloader_idx_{index}"] == pytest.approx(rmse)


class Endless(IterableDataset):
    def __iter__(self):
        while True:
            yield from zip(*echo_data(), strict=True)


def test_an_endless_stream_of_unbatched_sequences_stops_at_max_steps():
    module = reservoir_module("adapt")
    trainer(max_steps=7).fit(module, DataLoader(Endless(), batch_size=None))
    assert_fitted_on(module, *echo_data())


def test_tuning_does_not_use_up_persistent_workers():
    module = reservoir_module()
    trainer().fit(module, loader(*echo_data(), num_workers=1, persistent_workers=True))
    assert_fitted_on(module, *echo_data())


def test_a_failed_fit_leaves_the_model_as_it_was():
    module = reservoir_module("adapt")
    trainer().fit(module, loader(*echo_data()))
    inputs, targets = echo_data(seed=1)
    before = module(inputs)[0]
    targets[5, 17] = torch.nan
    with pytest.raises(ValueError, match=r"targets.*17"):
        trainer().fit(module, loader(inputs, targets))
    trainer().validate(module, loader(*echo_data()), verbose=False)
    assert torch.equal(pickle.loads(pickle.dumps(module))(inputs)[0], before)


X, Y = echo_data()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (loader(X[0], Y[0]), {}, "whole sequence"),
        (loader(X.expand(-1, -1, 2), Y), {}, "inputs: expected 1 features"),
        (loader(X), {}, r"\(inputs, targets\)"),
        (loader(X, Y[:, 1:]), {}, "targets: expected one row per step"),
        (loader(X, Y.expand(-1, -1, 2)), {}, "targets"),
        (loader(X, Y, Y), {}, "mask: expected booleans"),
        (loader(X, Y, X[..., 0] > 2), {}, "no training steps"),
        (loader(X / 0, Y), {}, "inputs: expected finite"),
        (loader(X, Y), {"washout": 40}, "washout: expected fewer"),
        (DataLoader([{"x": X[0]}]), {}, "got a dict"),
        ([loader(X, Y), loader(X, Y)], {"tuning": "none"}, "ConcatDataset"),
        (iter(loader(X, Y)), {}, "one-shot"),
        (loader(X, Y), {"tuning": "learn"}, "tuning"),
        (loader(X, Y), {"tuning": "adapt", "spectral_radius": 0.9}, "spectral_radius"),
    ],
)
def test_bad_batches_and_settings_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        trainer().fit(reservoir_module(**options), data)


def test_scoring_refuses_an_unfitted_model_and_the_wrong_targets():
    module = reservoir_module()
    with pytest.raises(RuntimeError, match="not fitted"):
        trainer().validate(module, loader(X, Y))
    module.model.fit(X, Y)
    with pytest.raises(ValueError, match="targets: expected 1 features"):
        trainer().validate(module, loader(X, Y.expand(-1, -1, 2)))
