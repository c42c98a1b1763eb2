"""Every callback, precision and Trainer flag that Lightning ships, on every kind of model.

Each pair gives the result of a plain run, or is refused or warned of by name.
"""

import copy
import functools
import inspect
import warnings
from dataclasses import dataclass, field

import pytest
import torch
from equations import close
from lightning.pytorch import LightningDataModule, LightningModule, Trainer, callbacks
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import HalfPrecision
from lightning.pytorch.tuner import Tuner
from lightning_helpers import echo_data, loader, reservoir_module, trainer
from torch import nn
from torch.optim import swa_utils

import torch_eirc as eirc

X, Y = (part.float() for part in echo_data(sequences=8, steps=24))
LABELS = (X[:, -1, 0] > 0.5).long()
TRUSTED = {"weights_only": False}  # older versions of torch pickle a method with SWALR


def layer(seed=0):
    return eirc.EIReservoirLayer(1, 30, input_spread=0.6, seed=seed)


class Network(LightningModule):
    """A trainable gain and head around a part that holds reservoirs."""

    def __init__(self, part, width=30):
        super().__init__()
        self.backbone, self.part, self.head = nn.Linear(1, 1), part, nn.Linear(width, 1)
        self.lr = 0.01

    def forward(self, inputs):
        features = self.part(self.backbone(inputs))[0]
        return self.head(features.mean(0) if features.dim() == 4 else features)

    def training_step(self, batch):
        return (self(batch[0]) - batch[1]).square().mean()

    def validation_step(self, batch):
        self.log("val_rmse", self.training_step(batch).sqrt())

    def configure_optimizers(self):
        return torch.optim.SGD([p for p in self.parameters() if p.requires_grad], self.lr)


class Data(LightningDataModule):
    def __init__(self, targets):
        super().__init__()
        self.targets, self.batch_size = targets, 2

    def train_dataloader(self):
        return loader(X, self.targets, batch_size=self.batch_size)

    val_dataloader = predict_dataloader = train_dataloader


TRAINED = {
    "layer": lambda: Network(layer()),
    "ensemble": lambda: Network(eirc.EIReservoirEnsemble([layer(0), layer(1)])),
    "rnn": lambda: Network(eirc.EIReservoirRNN(1, 30, batch_first=True, seed=0)),
    "lstm": lambda: Network(eirc.EIReservoirLSTM(1, 30, batch_first=True, seed=0)),
}
SOLVED = {
    "ReservoirModule": lambda: eirc.ReservoirModule(layer(), eirc.RidgeReadout(30, 1, 1e-3)),
    "ClassifierModule": lambda: eirc.ClassifierModule(layer(), eirc.RidgeReadout(30, 2, 1e-3)),
}


@dataclass
class Tool:
    """Options for the Trainer, and what they mean for a solved module or a trained network."""

    options: dict = field(default_factory=dict)
    callback: object = None  # makes one, given the name of the validation score
    tuned: int = 8  # sequences that reach the tuning
    fitted: int = 8  # and the readout
    saves: bool = True
    solved_refuses: str | None = None
    warns: str | None = None


def flag(tuned=8, fitted=8, saves=True, **options):
    return Tool(options, tuned=tuned, fitted=fitted, saves=saves)


def using(kind, *arguments, options=None, **keywords):
    return Tool(options or {}, lambda score: kind(*arguments, **keywords))


class FreezesNothing(callbacks.BaseFinetuning):
    def freeze_before_training(self, pl_module):
        self.freeze([m for m in pl_module.modules() if isinstance(m, eirc.EIReservoirLayer)])

    def finetune_function(self, pl_module, epoch, optimizer):
        pass


class Writer(callbacks.BasePredictionWriter):
    def write_on_batch_end(self, *arguments):
        pass


TOOLS = {
    "BackboneFinetuning": Tool(
        callback=lambda _: callbacks.BackboneFinetuning(1), solved_refuses="backbone"
    ),
    "BaseFinetuning": using(FreezesNothing),
    "BasePredictionWriter": using(Writer),
    "BatchSizeFinder": using(callbacks.BatchSizeFinder, max_trials=2),
    "Callback": using(callbacks.Callback),
    "Checkpoint": Tool(callback=lambda _: callbacks.Checkpoint(), saves=False),
    "DeviceStatsMonitor": using(callbacks.DeviceStatsMonitor, False, options={"logger": True}),
    "EMAWeightAveraging": using(callbacks.EMAWeightAveraging, decay=0.9),
    "EMAWeightAveraging, slow": using(callbacks.EMAWeightAveraging, decay=0.9999),
    "EarlyStopping": Tool(callback=callbacks.EarlyStopping),
    "GradientAccumulationScheduler": using(callbacks.GradientAccumulationScheduler, {0: 3}),
    "LambdaCallback": using(callbacks.LambdaCallback),
    "LearningRateFinder": Tool(
        callback=lambda _: callbacks.LearningRateFinder(max_lr=0.01, num_training_steps=3),
        solved_refuses="LearningRateFinder",
    ),
    "LearningRateMonitor": using(callbacks.LearningRateMonitor, options={"logger": True}),
    "ModelCheckpoint": Tool(callback=lambda score: callbacks.ModelCheckpoint(monitor=score)),
    "ModelCheckpoint, epochs": using(callbacks.ModelCheckpoint, every_n_epochs=2),
    "ModelCheckpoint, steps": using(callbacks.ModelCheckpoint, every_n_train_steps=3),
    "ModelCheckpoint, weights": using(callbacks.ModelCheckpoint, save_weights_only=True),
    "ModelPruning": Tool(
        callback=lambda _: callbacks.ModelPruning("l1_unstructured", amount=0.2),
        solved_refuses="ModelPruning",
    ),
    "ModelSummary": using(callbacks.ModelSummary, -1),
    "OnExceptionCheckpoint": Tool(
        callback=lambda _: callbacks.OnExceptionCheckpoint("."), saves=False
    ),
    "ProgressBar": using(callbacks.TQDMProgressBar, 0, options={"enable_progress_bar": True}),
    "RichModelSummary": using(callbacks.RichModelSummary),
    "RichProgressBar": using(callbacks.RichProgressBar, options={"enable_progress_bar": True}),
    "SpikeDetection": using(callbacks.SpikeDetection, warmup=2, atol=1e3),
    "StochasticWeightAveraging": using(callbacks.StochasticWeightAveraging, 0.01, 1),
    "TQDMProgressBar": using(callbacks.TQDMProgressBar, options={"enable_progress_bar": True}),
    "ThroughputMonitor": using(callbacks.ThroughputMonitor, lambda batch: len(batch[0])),
    "Timer": using(callbacks.Timer, {"days": 1}),
    "WeightAveraging": using(callbacks.WeightAveraging),
    "WeightAveraging, no buffers": using(callbacks.WeightAveraging, use_buffers=False),
    **{name: flag(precision=name) for name in ("32-true", "64-true", "16-mixed", "bf16-mixed")},
    **{name: Tool({"precision": name}, warns=name) for name in ("16-true", "bf16-true")},
    "plugins": Tool({"plugins": HalfPrecision("bf16-true")}, warns="bf16-true"),
    "accumulate_grad_batches": flag(accumulate_grad_batches=3),
    "barebones": flag(saves=False, barebones=True, enable_checkpointing=False),
    "benchmark": flag(benchmark=False, deterministic=True),
    "check_val_every_n_epoch": flag(check_val_every_n_epoch=2),
    "detect_anomaly": flag(detect_anomaly=True),
    "fast_dev_run": flag(2, 2, saves=False, fast_dev_run=True),
    "gradient_clip_val": flag(gradient_clip_val=0.1, gradient_clip_algorithm="value"),
    "inference_mode": flag(inference_mode=False),
    "limit_train_batches": flag(6, 6, limit_train_batches=3),
    "limit_train_batches, share": flag(4, 4, limit_train_batches=0.5),
    "limit_val_batches": flag(limit_val_batches=1, limit_test_batches=1, limit_predict_batches=1),
    "logger": flag(logger=True, log_every_n_steps=1, enable_autolog_hparams=False),
    "max_steps": flag(8, 6, max_steps=3),
    "max_time": flag(max_time={"days": 1}, max_epochs=2),
    "min_epochs": flag(min_epochs=2, min_steps=6),
    "num_sanity_val_steps": flag(num_sanity_val_steps=-1, enable_model_summary=True),
    "overfit_batches": flag(4, 4, overfit_batches=2),
    "profiler": flag(profiler="simple"),
    "reload_dataloaders_every_n_epochs": flag(reload_dataloaders_every_n_epochs=1),
    "sync_batchnorm": flag(sync_batchnorm=True, use_distributed_sampler=False),
    "val_check_interval": flag(val_check_interval=3),
    "val_check_interval, over epochs": flag(val_check_interval=6, check_val_every_n_epoch=None),
}
# Where the run takes place: test_ddp.py has several processes. The registry is an online service.
ELSEWHERE = {
    "accelerator",
    "strategy",
    "devices",
    "num_nodes",
    "default_root_dir",
    "model_registry",
}


def test_the_table_has_everything_that_lightning_ships():
    assert set(callbacks.__all__) - TOOLS.keys() == set()
    flags = {name for tool in TOOLS.values() for name in tool.options}
    flags |= {"callbacks", *ELSEWHERE}
    assert inspect.signature(Trainer).parameters.keys() - flags == set()


@pytest.fixture(autouse=True)
def sandbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    torch.use_deterministic_algorithms(False)


def trainer_with(tool, score):
    options = {"max_epochs": 2, "enable_checkpointing": True} | tool.options
    if options.get("logger"):
        options["logger"] = CSVLogger(".")
    try:
        return trainer(callbacks=[tool.callback(score)] if tool.callback else [], **options)
    except ModuleNotFoundError as error:
        pytest.skip(str(error))


def solved_by_hand(name, tool):
    model = SOLVED[name]().model
    model.layer.design(X[: tool.tuned].mean())
    return model.fit(X[: tool.fitted], targets_of(name)[: tool.fitted])


def targets_of(name):
    return LABELS if name == "ClassifierModule" else Y


def outputs_of(model):
    outputs = model(X)
    return outputs if torch.is_tensor(outputs) else outputs[0]


def reservoirs_in(module):
    kinds = (eirc.EIReservoirLayer, eirc.EIReservoirEnsemble)
    return nn.ModuleList(part for part in module.modules() if isinstance(part, kinds))


def assert_same_reservoirs(module, reference, tolerance=1e-6):
    pairs = zip(reservoirs_in(module).buffers(), reservoirs_in(reference).buffers(), strict=True)
    for found, expected in pairs:
        close(found.double(), expected.double(), tolerance if found.is_floating_point() else 0)


@pytest.mark.parametrize("name", [*TRAINED, *SOLVED])
@pytest.mark.parametrize("tool", TOOLS.values(), ids=TOOLS)
def test_a_tool_works_or_is_refused_by_name(tool, name):
    module = (TRAINED | SOLVED)[name]()
    score = "val_accuracy" if name == "ClassifierModule" else "val_rmse"
    before, runner = copy.deepcopy(module), trainer_with(tool, score)
    fit = functools.partial(runner.fit, module, datamodule=Data(targets_of(name)))
    if name in SOLVED and tool.solved_refuses:
        with pytest.raises(Exception, match=tool.solved_refuses):
            fit()
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit()
    ours = [str(warning.message) for warning in caught if "reservoir" in str(warning.message)]
    warns = tool.warns and name != "lstm"  # which stores no reservoir that could be rounded
    assert [tool.warns in message for message in ours[:1]] == [True] if warns else not ours

    if name in TRAINED:
        assert_same_reservoirs(module, before, 0.01 if tool.warns else 1e-6)
        assert not torch.equal(module.head.bias.float(), before.head.bias)
        if tool.saves:
            saved = torch.load(runner.checkpoint_callback.best_model_path, **TRUSTED)["state_dict"]
            before.load_state_dict(saved, strict=False)
            assert_same_reservoirs(before, module, 1e-6)
        return
    assert score in runner.callback_metrics or runner.barebones
    expected = outputs_of(solved_by_hand(name, tool))
    close(outputs_of(module.model), expected, 1e-3)
    if tool.saves:
        saved = type(module).load_from_checkpoint(
            runner.checkpoint_callback.best_model_path, **TRUSTED
        )
        close(outputs_of(saved.model), expected, 1e-3)


AVERAGES = {
    "mean": {},
    "mean, in lists": {"multi_avg_fn": swa_utils.get_swa_multi_avg_fn()},
    "moving": {"avg_fn": swa_utils.get_ema_avg_fn(0.9)},
    "moving, in lists": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9999)},
}


@pytest.mark.parametrize("use_buffers", [True, False])
@pytest.mark.parametrize("average", AVERAGES)
@pytest.mark.parametrize("name", [*TRAINED, *SOLVED])
def test_a_model_averaged_with_itself_is_unchanged(name, average, use_buffers):
    model = (TRAINED | SOLVED)[name]()
    if name in SOLVED:
        model.model = solved_by_hand(name, Tool())
    averaged = swa_utils.AveragedModel(model, use_buffers=use_buffers, **AVERAGES[average])
    for _ in range(4):
        averaged.update_parameters(model)
    swa_utils.update_bn([X], averaged)
    assert_same_reservoirs(averaged, model)
    with warnings.catch_warnings(action="error"):
        close(outputs_of(averaged), outputs_of(model), 1e-4)


@pytest.mark.filterwarnings("ignore")
def test_averaging_follows_an_adapting_reservoir():
    module, seen = TRAINED["layer"](), []
    record = callbacks.LambdaCallback(
        on_train_batch_end=lambda *_: seen.append(module.part.weight_matrix())
    )
    tools = [eirc.AdaptationCallback(), callbacks.WeightAveraging(), record]
    trainer(callbacks=tools).fit(module, Data(Y))
    assert (seen[0] - seen[-1]).abs().max() > 1e-3
    close(module.part.weight_matrix(), torch.stack(seen).mean(0), 1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("finder", ["callback", "tuner"])
def test_a_batch_size_search_does_not_stop_a_second_fit(finder):
    module, data = SOLVED["ReservoirModule"](), Data(Y)
    trainer().fit(module, Data(1 - Y))
    runner = trainer(callbacks=[callbacks.BatchSizeFinder(max_trials=2)] * (finder == "callback"))
    if finder == "tuner":
        Tuner(runner).scale_batch_size(module, datamodule=data, max_trials=2)
    runner.fit(module, data)
    close(module(X)[0], outputs_of(solved_by_hand("ReservoirModule", Tool())), 1e-3)


@pytest.mark.filterwarnings("ignore")
def test_averaging_leaves_later_calls_of_the_trainer_right():
    module, runner = reservoir_module(), trainer(callbacks=callbacks.EMAWeightAveraging())
    runner.fit(module, Data(Y))
    (scores,) = runner.validate(module, Data(Y), verbose=False)
    assert scores["val_rmse"] == pytest.approx((module(X)[0] - Y).square().mean().sqrt().item())
    runner.save_checkpoint("after.ckpt")
    close(eirc.ReservoirModule.load_from_checkpoint("after.ckpt")(X)[0], module(X)[0])
