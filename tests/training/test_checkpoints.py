import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning_helpers import QUIET, SMALL_TASK, echo_data, loader, reservoir_module, trainer
from torch.testing import assert_close

from torch_eirc import NARMA10DataModule, ReservoirModule, TimeSeriesDataModule

pytestmark = pytest.mark.filterwarnings(QUIET, "ignore:Checkpoint directory")
INPUTS, TARGETS = echo_data()


def fit_and_save(folder, module, *loaders, **options):
    runner = trainer(default_root_dir=folder, enable_checkpointing=True, **options)
    runner.fit(module, *loaders)
    return runner.checkpoint_callback.best_model_path


@pytest.mark.parametrize(
    "options",
    [{"logger": True}, {"limit_val_batches": 0}, {"precision": "64-true"}, {"max_steps": 1}],
)
def test_the_default_checkpoint_holds_the_solved_model_and_needs_no_arguments(tmp_path, options):
    layer = {"seed": None, "leak": 0.2, "steepness": 7.0, "target_rate": "heterogeneous"}
    module = reservoir_module("adapt", dtype=torch.float32, layer=layer, washout=np.int64(3))
    data = NARMA10DataModule(np.int64(4), **SMALL_TASK)
    path = fit_and_save(tmp_path, module, data, **options)
    assert torch.load(path, weights_only=True)["global_step"] == 1
    loaded = ReservoirModule.load_from_checkpoint(path)
    inputs = INPUTS.to(module.model.layer.input_weight)
    assert torch.equal(loaded.model(inputs)[0], module.model(inputs)[0])
    assert (loaded.tuning, loaded.washout) == ("adapt", 3)
    same_data = NARMA10DataModule.load_from_checkpoint(path)
    assert torch.equal(same_data.task.test.inputs, data.task.test.inputs)


def test_a_checkpoint_from_the_middle_of_the_pass_is_solved_and_resumes_exactly(tmp_path):
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1)
    whole = reservoir_module("adapt")
    fit_and_save(tmp_path, whole, loader(INPUTS, TARGETS), callbacks=saver)
    with (tmp_path / "step=2.ckpt").open("rb") as file:
        early = ReservoirModule.load_from_checkpoint(file).model
    outputs = early(INPUTS)[0]
    assert_close(outputs, early.fit(INPUTS[:4], TARGETS[:4])(INPUTS)[0])

    for step in (2, 4):
        resumed = reservoir_module("adapt", layer={"seed": 9})
        path = tmp_path / f"step={step}.ckpt"
        trainer(max_epochs=3).fit(resumed, loader(INPUTS, TARGETS), ckpt_path=path)
        assert resumed.model.readout.sample_count == 7 * 40
        assert_close(resumed(INPUTS)[0], whole(INPUTS)[0])


def test_a_checkpoint_restores_the_scaling_of_own_series(tmp_path):
    series = np.sin(0.3 * np.arange(300))
    data, module = TimeSeriesDataModule(series), reservoir_module()
    path = fit_and_save(tmp_path, module, data)
    louder = TimeSeriesDataModule(np.concatenate([series, 3 * series]))
    (outputs,) = trainer().predict(reservoir_module(), louder, ckpt_path=path, weights_only=True)
    assert_close(outputs[0, :300], module(data.scale_inputs(series[:, None]))[0])


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path = fit_and_save(tmp_path, reservoir_module(), loader(INPUTS, TARGETS))
    with pytest.raises(ValueError, match="out_features=1, but this one has 2"):
        trainer().test(reservoir_module(outputs=2), loader(INPUTS, TARGETS), ckpt_path=path)
    checkpoint, bad = torch.load(path), tmp_path / "bad.ckpt"
    checkpoint["torch_eirc"]["version"] = 99
    cases = [(checkpoint, "version 99.*up to 1"), ([1], "not a checkpoint"), (np.ones(2), "plain")]
    for content, message in cases:
        torch.save(content, bad)
        with pytest.raises(ValueError, match=message):
            ReservoirModule.load_from_checkpoint(bad)
    with open(path, "rb") as file:
        whole = file.read()
    for content in (b"", b"time,value\n", whole[:100], whole[: len(whole) // 2]):
        bad.write_bytes(content)
        with pytest.raises(ValueError, match="cut short"):
            ReservoirModule.load_from_checkpoint(bad)
    with pytest.raises(FileNotFoundError):
        ReservoirModule.load_from_checkpoint(tmp_path / "absent.ckpt")
