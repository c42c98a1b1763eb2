"""HybridModule under a Trainer. Run as a script, this file is two processes."""

import copy
import sys

import pytest
import torch
from equations import close
from lightning.pytorch import Callback, LightningDataModule
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from lightning_helpers import QUIET, SMALL_TASK, echo_data, loader, run_on_loopback, trainer
from torch import nn
from torch.nn.functional import one_hot
from torch.nn.utils.rnn import pack_sequence, unpack_sequence
from torch.utils.data import DataLoader, SubsetRandomSampler

import torch_eirc as eirc
from torch_eirc import EIReservoirLayer, HybridModule, RidgeReadout

pytestmark = pytest.mark.filterwarnings(QUIET)
X, Y = echo_data(9)


def hybrid(inputs=1, outputs=1, *, extra=(), dtype=torch.float64, **options):
    torch.manual_seed(0)
    layer = EIReservoirLayer(2, 30, input_spread=0.6, seed=0)
    features = [nn.Linear(inputs, 2), layer, *extra]
    return HybridModule(features, RidgeReadout(30, outputs, 1e-4), **options).to(dtype)


def rates_of(module, inputs):
    encoder, layer = module.features[:2]
    return layer(encoder(inputs))[0].detach()


def is_solved_on(module, inputs, targets, washout=0):
    rates = rates_of(module, inputs)
    readout = RidgeReadout(30, 1, 1e-4).double().fit(rates[:, washout:], targets[:, washout:])
    close(module.eval()(inputs), readout(rates), 1e-7)


def test_it_learns_and_scores_as_a_readout_on_all_the_data():
    inputs = torch.randn(40, 30, 6, dtype=torch.float64)
    targets, module = inputs[..., 2:3].roll(2, 1), hybrid(6, washout=3, learning_rate=0.05)
    runner = trainer(max_epochs=15)
    runner.fit(
        module, loader(inputs[:32], targets[:32], batch_size=8), loader(inputs[32:], targets[32:])
    )
    is_solved_on(module, inputs[:32], targets[:32], washout=3)
    error = (module(inputs[32:]) - targets[32:])[:, 3:].square().mean().sqrt()
    assert runner.callback_metrics["val_rmse"] == pytest.approx(error.item(), rel=1e-5)
    assert error < 0.4  # guessing gives 1


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"drop_last": True, "shuffle": True}, slice(None)),
        ({"sampler": SubsetRandomSampler(range(5))}, slice(5)),
        ({"batch_size": 1, "batch_sampler": [[0, 1], [2, 3, 4]]}, slice(5)),
    ],
)
def test_the_solution_has_each_training_sample_once_and_no_dropout(options, rows):
    module = hybrid(extra=[nn.Dropout(0.5)])
    trainer(max_steps=3, max_epochs=-1).fit(module, loader(X, Y, **options))
    assert module.features[2].training
    is_solved_on(module, X[rows], Y[rows])


@pytest.mark.parametrize("pooled", [False, True])
def test_padding_may_hold_anything(pooled):
    mask = torch.arange(X.shape[1]) < torch.tensor([20, 0, 9, 30, 12, 30, 0, 25, 7])[:, None]
    mask[:, 3] = False  # its input is real
    live = (mask.any(1)[:, None] if pooled else mask | mask.roll(-1, 1) & mask.roll(1, 1))[
        ..., None
    ]
    targets, mask = (Y[:, 0], mask.any(1)) if pooled else (Y, mask)
    padded, clean = (hybrid(extra=[Mean()] * pooled) for _ in range(2))
    for module, filler in ((padded, torch.nan), (clean, 0)):
        batches = loader(X.where(live, filler), targets, mask, batch_size=9)
        trainer(max_epochs=2).fit(module, batches, batches)
    close(padded(X), clean(X))
    rates = rates_of(padded, X).mean(1) if pooled else rates_of(padded, X)
    close(padded(X), RidgeReadout(30, 1, 1e-4).double().fit(rates, targets, mask)(rates), 1e-7)


def test_integer_targets_of_one_output_are_values():
    module, counts = hybrid(), (9 * Y[..., 0]).long()
    trainer().fit(module, loader(X, counts))
    is_solved_on(module, X, counts)


def test_reloaded_data_is_what_it_solves_on():
    class Growing(LightningDataModule):
        def train_dataloader(self):
            return loader(*(part[: 4 + 5 * self.trainer.current_epoch] for part in (X, Y)))

    module = hybrid()
    trainer(max_epochs=2, reload_dataloaders_every_n_epochs=1).fit(module, Growing())
    is_solved_on(module, X, Y)


def test_validating_does_not_change_the_training():
    weights = []
    for validation in (None, loader(X, Y, generator=torch.Generator())):
        module = hybrid(extra=[nn.Dropout(0.1)])
        runner = trainer(max_epochs=2, val_check_interval=2, num_sanity_val_steps=0)
        runner.fit(module, loader(X, Y, shuffle=True), validation)
        weights.append(module.features[0].weight)
    close(*weights)


@pytest.mark.parametrize("averaged", [False, True])
def test_every_checkpoint_is_solved_and_loads(tmp_path, averaged):
    saver = ModelCheckpoint(tmp_path, every_n_train_steps=3, save_top_k=-1)
    callbacks = [saver, *[EMAWeightAveraging(decay=0.5)] * averaged]
    module = hybrid()
    runner = trainer(max_epochs=2, callbacks=callbacks, enable_checkpointing=True)
    runner.fit(module, loader(X, Y), loader(X, Y))
    is_solved_on(module, X, Y)
    runner.save_checkpoint(tmp_path / "end.ckpt")
    paths = sorted(tmp_path.glob("*.ckpt"))
    assert len(paths) == 4
    for path in paths:
        blank = hybrid()
        parts = {"features": blank.features, "readout": blank.readout}
        loaded = HybridModule.load_from_checkpoint(path, weights_only=True, **parts)
        is_solved_on(loaded, X, Y)
        assert torch.allclose(loaded(X), module(X), rtol=0, atol=1e-9) == (path.stem == "end")


def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path):
    whole, first, second = hybrid(), hybrid(), hybrid()
    trainer(max_epochs=3).fit(whole, loader(X, Y))
    runner = trainer(max_epochs=1)
    runner.fit(first, loader(X, Y))
    runner.save_checkpoint(tmp_path / "one.ckpt")
    trainer(max_epochs=3).fit(second, loader(X, Y), ckpt_path=tmp_path / "one.ckpt")
    close(second(X), whole(X))
    saved = torch.load(tmp_path / "one.ckpt")
    saved["torch_eirc_hybrid"]["version"] = 9
    with pytest.raises(ValueError, match="format version 9"):
        second.on_load_checkpoint(saved)


def test_the_readout_follows_an_adapting_reservoir():
    module = hybrid()
    before = module.features[1].link_weight.clone()
    trainer(callbacks=[eirc.AdaptationCallback()]).fit(module, loader(X, Y), loader(X, Y))
    assert not torch.equal(module.features[1].link_weight, before)
    is_solved_on(module, X, Y)


@pytest.mark.parametrize("name", ["NARMA10", "MemoryCapacity", "MackeyGlass", "Lorenz"])
def test_the_four_tasks(name):
    options = {"horizon": 20} if name in ("MackeyGlass", "Lorenz") else {}
    data = getattr(eirc, f"{name}DataModule")(**SMALL_TASK, **options)
    module, runner = hybrid(data.input_size, data.output_size), trainer(max_epochs=3)
    runner.fit(module, data)
    (scores,) = runner.test(module, data, verbose=False)
    (train, test), washout = (data.task.train, data.task.test), data.task.washout
    rates = [rates_of(module, split.inputs)[washout:] for split in (train, test)]
    readout = (
        RidgeReadout(30, data.output_size, 1e-4).double().fit(rates[0], train.targets[washout:])
    )
    pair = readout(rates[1]), test.targets[washout:]
    if name == "MemoryCapacity":
        expected = {"test_memory_capacity": eirc.MemoryCapacity(data.output_size)(*pair).item()}
    else:
        expected = {"test_rmse": (pair[0] - pair[1]).square().mean().sqrt().item()}
    assert scores == pytest.approx(expected, rel=1e-5)


def test_series_of_several_lengths_in_mixed_precision():
    waves = [torch.sin(0.3 * torch.arange(length)) for length in (200, 150, 170)]
    data = eirc.TimeSeriesDataModule(waves, window=60, batch_size=4)
    module, runner = hybrid(dtype=torch.float32), trainer(precision="bf16-mixed")
    runner.fit(module, data)
    assert runner.test(module, data, verbose=False)[0]["test_rmse"] < 0.01
    (predicted,) = runner.predict(module, data)
    inputs = [data.scale_inputs(wave[:, None]) for wave in waves]
    packed = module.eval()(pack_sequence(inputs, enforce_sorted=False))
    for ours, again, x in zip(predicted, unpack_sequence(packed), inputs, strict=True):
        close(ours[30:-1], x[31:], 0.02)
        close(ours, again, 1e-4)


class Mean(nn.Module):
    def forward(self, rates):
        return rates.mean(1)


def test_labels_of_whole_sequences_with_a_last_batch_of_one():
    labels, module = torch.arange(9) % 3, hybrid(1, 3, extra=[Mean()])
    inputs, runner = X + labels.view(-1, 1, 1), trainer(max_epochs=2)
    runner.fit(module, loader(inputs, labels, batch_size=4), loader(inputs, labels))
    pooled = rates_of(module, inputs).mean(1)
    close(module(inputs), RidgeReadout(30, 3, 1e-4).double().fit(pooled, one_hot(labels))(pooled))
    assert runner.callback_metrics["val_accuracy"] == 1
    with pytest.raises(ValueError, match="at least two samples"):
        trainer().fit(module, loader(inputs, labels, batch_size=1))


def test_a_failed_solve_leaves_the_last_solution():
    class Spoil(Callback):
        def on_train_batch_end(self, *_):
            targets[0] = torch.nan

    module, targets = hybrid(), Y.clone()
    trainer().fit(module, loader(X, Y))
    before = copy.deepcopy(module.readout.weight)
    with pytest.raises(ValueError, match="targets: expected finite"):
        trainer(callbacks=[Spoil()]).fit(module, loader(X, targets))
    assert torch.equal(module.readout.weight, before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hybrid()(X), "not fitted"),
        (lambda: HybridModule(nn.GRU(1, 3), RidgeReadout(3, 1)), "GRU with batch_first=True"),
        (lambda: HybridModule(nn.Linear(1, 3), nn.Linear(3, 1)), "RidgeReadout"),
        (lambda: HybridModule(nn.Linear(1, 3), RidgeReadout(4, 1))(X), "expected 4 in the last"),
        (lambda: trainer().fit(hybrid(1, 2), loader(X, Y)), "expected 2 outputs"),
        (lambda: trainer().fit(hybrid(washout=40), loader(X, Y)), "washout"),
        (lambda: trainer().fit(hybrid().requires_grad_(False), loader(X, Y)), "nothing to train"),
        (lambda: trainer().fit(hybrid(), iter(DataLoader([(X[0], Y[0])]))), "read again"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        call()


def outcomes(**parallel):
    """One sequence, which all ranks train on alike; and nine, solved and scored with none twice."""
    found = []
    for module, data in (
        (hybrid(), [eirc.NARMA10DataModule(**SMALL_TASK)]),
        (hybrid(learning_rate=0), [loader(X, Y), loader(*echo_data(5, seed=1))]),
    ):
        runner = trainer(max_epochs=3, **parallel)
        runner.fit(module, *data)
        found += [module(X[:1]).detach(), runner.callback_metrics["val_rmse"]]
    return found


def test_two_processes_agree_with_one(tmp_path):
    run_on_loopback(__file__, tmp_path, cwd=tmp_path)
    expected = outcomes()
    for rank in range(2):
        for ours, theirs in zip(torch.load(tmp_path / f"{rank}.pt"), expected, strict=True):
            close(ours, theirs, 1e-6)


if __name__ == "__main__":
    results = outcomes(strategy="ddp", devices=2)
    torch.save(results, f"{sys.argv[1]}/{torch.distributed.get_rank()}.pt")
