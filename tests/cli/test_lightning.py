import csv
import os
from pathlib import Path

import pytest
import yaml
from lightning_helpers import QUIET, SMALL_TASK, trainer

import torch_eirc
from torch_eirc.cli import main
from torch_eirc.data import TASK_NAMES
from torch_eirc.experiments import preset

pytestmark = pytest.mark.filterwarnings(QUIET, "ignore:.*outlasted the horizon")
CONFIGS = Path(__file__).resolve().parents[2] / "configs"
VARIANTS = ["global", "adapted", "adapted-beta", "designed", "designed-beta"]
SMALL = [
    *(f"--data.{name}={value}" for name, value in SMALL_TASK.items()),
    "--trainer.accelerator=cpu",
    "--trainer.logger=lightning.pytorch.loggers.CSVLogger",
    "--trainer.logger.save_dir=.",
]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("task", TASK_NAMES)
def test_each_config_holds_the_preset(task, variant):
    config = yaml.safe_load((CONFIGS / f"{task}-{variant}.yaml").read_text())
    data = getattr(torch_eirc, config["data"].removeprefix("torch_eirc."))(**SMALL_TASK)
    assert {"task": data.task.name, **config["model"], **config["layer"]} == preset(task, variant)


@pytest.mark.parametrize(
    ("task", "variant"),
    [
        ("memory", "adapted-beta"),
        ("narma10", "global"),
        ("mackey-glass", "designed"),
        ("lorenz", "designed-beta"),
    ],
)
def test_fit_then_test_scores_the_checkpoint(task, variant, capsys):
    config = ["--config", str(CONFIGS / f"{task}-{variant}.yaml"), *SMALL]
    assert main(["fit", *config, "--layer.hidden_size=40", "--layer.wiring=shifted"]) == 0
    path = capsys.readouterr().out.partition("Checkpoint: ")[2].splitlines()[0]
    assert main(["test", *config, "--ckpt_path", path]) == 0
    with open("lightning_logs/version_1/metrics.csv") as file:
        (logged,) = csv.DictReader(file)

    module = torch_eirc.ReservoirModule.load_from_checkpoint(path)
    assert (module.model.layer.hidden_size, module.tuning) == (40, preset(task, variant)["tuning"])
    assert "shifted" in repr(module.model.layer)
    name = yaml.safe_load(Path(config[1]).read_text())["data"].removeprefix("torch_eirc.")
    data = getattr(torch_eirc, name)(**SMALL_TASK)
    (scores,) = trainer().test(module, data, verbose=False)
    score = f"test_{data.task.metric}"
    assert float(logged[score]) == pytest.approx(scores[score])


@pytest.mark.parametrize(
    ("command", "option", "message"),
    [
        ("fit", "--layer.balance=2", "balance"),
        ("fit", "--data.train_steps=0", "train_steps"),
        ("fit", "--trainer.limit_val_batches=2.5", "limit_val_batches"),
        ("test", "--verbose=true", "--ckpt_path"),
        ("test", "--ckpt_path=absent.ckpt", "absent.ckpt"),
        ("test", "--ckpt_path=text.ckpt", "cannot read"),
        ("fit", "--ckpt_path=text.ckpt", "cannot read"),
    ],
)
def test_a_mistake_gives_one_line(command, option, message, capsys):
    Path("text.ckpt").write_text("not a checkpoint")
    assert main([command, "--config", str(CONFIGS / "narma10-global.yaml"), option]) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]
