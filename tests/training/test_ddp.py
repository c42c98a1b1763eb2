"""Real two-process runs over gloo. Run as a script, this file is the two processes."""

import copy
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from lightning_helpers import (
    SMALL_TASK,
    echo_data,
    loader,
    reservoir_module,
    run_on_loopback,
    seeded_hybrid,
    trainer,
)
from torch.testing import assert_close
from torch.utils.data import DistributedSampler, TensorDataset

import torch_eirc
from torch_eirc import AdaptationCallback, ReservoirModule

PROBE = echo_data(sequences=1, seed=9)[0]


def outcome(module, runner, *test_data):
    validation = {name: value.item() for name, value in runner.callback_metrics.items()}
    (test,) = runner.test(module, *test_data, verbose=False)
    return (
        {"links": module.model.layer.link_weight, "outputs": module(PROBE)[0]} | validation | test
    )


def uneven_loader(tuning, **options):
    """Seven and five sequences do not divide over two ranks."""

    def scenario(parallel):
        module, runner = reservoir_module(tuning, washout=4), trainer(**options, **parallel)
        runner.fit(module, loader(*echo_data(7)), loader(*echo_data(5, seed=1)))
        return outcome(module, runner, loader(*echo_data(3, seed=2)))

    return scenario


def benchmark(name, **options):
    """One sequence, so the second rank is dealt nothing but a repeat."""

    def scenario(parallel):
        data = getattr(torch_eirc, name)(**SMALL_TASK, **options)
        module, runner = reservoir_module("adapt", data.output_size), trainer(**parallel)
        runner.fit(module, data)
        return outcome(module, runner, data) | {"predicted": runner.predict(module, data)}

    return scenario


def own_series(parallel):
    waves = [np.sin(0.3 * np.arange(length)) ** 3 for length in (200, 150, 170)]
    data = torch_eirc.TimeSeriesDataModule(waves, window=60, batch_size=2, shuffle=True)
    module, runner = reservoir_module(), trainer(**parallel)
    module.model.readout.ridge = 1e-3  # a smooth wave leaves most directions to the penalty alone
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        runner.fit(module, data)
    return outcome(module, runner, data)


def own_sampler(parallel):
    """Two ranks with batches of one see what one process sees in batches of two."""
    data, options = echo_data(7), {}
    if parallel:
        rank = int(os.environ["LOCAL_RANK"])
        sampler = DistributedSampler(TensorDataset(*data), 2, rank, shuffle=False)
        options = {"batch_size": 1, "sampler": sampler}
    module, runner = reservoir_module("adapt"), trainer(**parallel)
    runner.fit(module, loader(*data, **options))
    return outcome(module, runner, loader(*data, **options))


def unseeded(parallel):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(os.environ["LOCAL_RANK"]) if parallel else 0)
        module = reservoir_module("adapt", layer={"seed": None, "target_rate": "heterogeneous"})
    runner = trainer(**parallel)
    runner.fit(module, loader(*echo_data(7)))
    return outcome(module, runner, loader(*echo_data(3, seed=2)))


def checkpoint(parallel):
    module = reservoir_module()
    folder = f"checkpoints-{len(parallel)}"
    runner = trainer(enable_checkpointing=True, default_root_dir=folder, **parallel)
    runner.fit(module, loader(*echo_data(7)))
    loaded = ReservoirModule.load_from_checkpoint(runner.checkpoint_callback.best_model_path)
    return {"outputs": loaded(PROBE)[0], "samples": loaded.model.readout.sample_count}


def hybrid(parallel):
    """The ranks start from different reservoirs, and each step takes all six sequences."""
    module = seeded_hybrid(seed=int(os.environ["LOCAL_RANK"]) if parallel else 0)
    runner = trainer(max_epochs=4, callbacks=AdaptationCallback(max_steps=3), **parallel)
    runner.fit(module, loader(*echo_data(6), batch_size=6))
    assert not torch.equal(module.stack[1].link_weight, seeded_hybrid().stack[1].link_weight)
    return [[layer.link_weight for layer in module.stack], list(module.parameters())]


def metric_details(parallel):
    inputs, targets = echo_data(3)
    share = slice(int(os.environ["LOCAL_RANK"]), None, 2) if parallel else slice(None)
    capacity, time = torch_eirc.MemoryCapacity(1), torch_eirc.ValidPredictionTime(scale=2.0)
    for metric in (capacity, time):
        metric.update(inputs[share], targets[share])
    return [capacity.curve(), capacity.compute(), time.outlasted(), time.compute()]


def solving_again(parallel):
    """`test` and loading give every rank the same sums, which must still count once."""
    module, runner = reservoir_module(), trainer(**parallel)
    runner.fit(module, loader(*echo_data(10)))
    runner.test(module, loader(*echo_data(3, seed=2)), verbose=False)
    models = [module.model, copy.deepcopy(module.model)]
    share = slice(int(os.environ["LOCAL_RANK"]), None, 2) if parallel else slice(None)
    inputs, targets = (part[share] for part in echo_data(4, seed=3))
    models[1].readout.update(models[1].layer(inputs)[0], targets, forgetting=0.99)
    counts = [model.readout.solve(synchronize=True).sample_count for model in models]
    counts = torch.tensor(counts, dtype=torch.float64)
    if parallel:
        torch.distributed.all_reduce(counts)
    assert counts[0] == 400
    return [counts, [model(PROBE)[0] for model in models]]


def averaged(parallel):
    """Only DDP's own broadcast makes these ranks agree, and the average began before it."""
    module = seeded_hybrid(seed=int(os.environ["LOCAL_RANK"]) if parallel else 0)
    runner = trainer(max_epochs=3, callbacks=EMAWeightAveraging(decay=0.9), **parallel)
    runner.fit(module, loader(*echo_data(6), batch_size=6))
    matrices = [layer.weight_matrix() for layer in module.stack]
    assert_close(matrices, [layer.weight_matrix() for layer in seeded_hybrid().stack])
    return [matrices, list(module.parameters())]


SCENARIOS = {
    "design": uneven_loader("design"),
    "adapt": uneven_loader("adapt"),
    "validating often": uneven_loader("none", val_check_interval=1),
    "memory": benchmark("MemoryCapacityDataModule", max_delay=5),
    "lorenz": benchmark("LorenzDataModule", horizon=50, forecast_every=70),
    "own series": own_series,
    "own sampler": own_sampler,
    "unseeded": unseeded,
    "checkpoint": checkpoint,
    "hybrid": hybrid,
    "metrics": metric_details,
    "solving again": solving_again,
    "averaged": averaged,
}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    run_on_loopback(Path(__file__).resolve(), cwd=folder)
    return [torch.load(folder / f"rank-{rank}.pt") for rank in range(2)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SCENARIOS)
def test_two_processes_agree_exactly_and_match_one(ranks, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_close(ranks[0][name], ranks[1][name], atol=0, rtol=0)
    assert_close(ranks[0][name], SCENARIOS[name]({}), atol=1e-7, rtol=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = {name: run({"strategy": "ddp", "devices": 2}) for name, run in SCENARIOS.items()}
    torch.save(results, f"rank-{torch.distributed.get_rank()}.pt")
    torch.distributed.barrier()
