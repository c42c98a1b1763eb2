"""Time torch_eirc against other reservoir libraries. Needs the `bench` extra.

    env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE python examples/benchmarks/speed.py

Contenders take turns, so that a slow moment of the machine falls on all of them.
"""

import argparse
import json
import statistics
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from speed_contenders import PEERS, Ours, Timed
from threadpoolctl import threadpool_limits

from torch_eirc import EIReservoirLayer

OURS = "torch_eirc"
TURN = 0.4  # seconds
SLOW = 2  # a peer this many times behind the best one gets a single turn


@dataclass
class Case:
    job: str
    neurons: int
    batch: int
    steps: int

    def __str__(self) -> str:
        return f"{self.job}, {self.neurons:,} neurons, {self.batch} x {self.steps:,} steps"


CASES = [
    Case("run", 500, 1, 10_000),
    Case("run", 500, 1, 1_000),
    Case("run", 500, 1, 1),
    Case("run", 500, 64, 200),
    Case("fit", 500, 1, 10_000),
    Case("forecast", 500, 1, 2_000),
    Case("backward", 500, 64, 100),
    Case("run", 5_000, 1, 2_000),
    Case("run", 5_000, 64, 50),
]


def check_against_equations(layer: EIReservoirLayer, inputs: np.ndarray) -> float:
    """Compare the rates of the first and last sequence with a plain loop; return the error."""
    rates = layer(torch.as_tensor(inputs, device=layer.leak.device))[0][[0, -1]].cpu().numpy()
    weights = scipy.sparse.csr_array(layer.weight_matrix().double().cpu().numpy())
    input_weights, error = layer.input_weight.double().cpu().numpy(), 0.0
    rate = np.full((layer.hidden_size, 2), 0.5)
    for step in range(inputs.shape[1]):
        rate = 1 / (1 + np.exp(-10 * (weights @ rate + input_weights @ inputs[[0, -1], step].T)))
        error = max(error, np.abs(rates[:, step] - rate.T).max())
    if not error < (1e-10 if inputs.dtype == np.float64 else 1e-4):
        raise SystemExit(f"our rates differ from the equations by {error:.1e}")
    return error


def forward_and_backward(module: torch.nn.Module, inputs: torch.Tensor) -> Timed:
    """The gradient to the inputs alone: neither module has a weight to train."""
    inputs = inputs.clone().requires_grad_()
    wanted = inputs.new_ones(*inputs.shape[:2], module.hidden_size)
    return lambda: torch.autograd.grad(module(inputs)[0], inputs, wanted)


class Bench:
    def __init__(self, device: torch.device, dtype: torch.dtype, rounds: int) -> None:
        self.device, self.dtype, self.rounds = device, dtype, rounds
        self.contenders: dict[str, Any] = {}

    def seconds(self, timed: Timed) -> float:
        start = time.perf_counter()
        timed()
        if self.device.type != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter() - start

    def turn(self, timed: Timed) -> float:
        """The median of as many calls as fill a turn, which outlasts the last library's threads."""
        times = [self.seconds(timed)]
        while sum(times) < TURN:
            times.append(self.seconds(timed))
        return statistics.median(times)

    def build(self, neurons: int) -> None:
        if self.contenders and self.contenders[OURS].layer.hidden_size == neurons:
            return
        layer = EIReservoirLayer(1, neurons, seed=0, device=self.device, dtype=self.dtype)
        layer.design(0.5)
        self.contenders = {OURS: Ours(layer)}
        for name, build in PEERS.items():
            try:
                self.contenders[name] = build(layer)
            except ImportError as error:
                print(f"skipping {name}: {error}")

    def prepare(self, case: Case, inputs: np.ndarray) -> dict[str, tuple[Timed, int]]:
        """Each contender's function to time, and the steps that it covers."""
        layer = self.contenders[OURS].layer
        if case.job == "backward":
            rnn = torch.nn.RNN(1, case.neurons, batch_first=True).to(self.device, self.dtype)
            data = torch.as_tensor(inputs, device=self.device)
            modules = {OURS: layer, "nn.RNN": rnn.requires_grad_(False)}
            return {
                name: (forward_and_backward(m, data), case.steps) for name, m in modules.items()
            }
        series = (0.5 + 0.4 * np.sin(np.arange(10_001) / 5))[:, None].astype(inputs.dtype)
        jobs = {}
        for name, contender in self.contenders.items():
            if case.job == "run":
                # A dense product of this size takes milliseconds, so fewer steps will do.
                steps = case.steps // (25 if case.neurons > 2_000 and "dense" in name else 1)
                jobs[name] = contender.run(inputs[:, :steps]), steps
            elif case.job == "fit" and hasattr(contender, "fit"):
                jobs[name] = contender.fit(series[: case.steps + 1]), case.steps
            elif case.job == "forecast" and hasattr(contender, "forecast"):
                contender.fit(series[:2_000])()
                jobs[name] = contender.forecast(series[:100], case.steps), case.steps
        return jobs

    def measure(self, case: Case) -> dict[str, Any]:
        self.build(case.neurons)
        inputs = np.random.default_rng(0).random((case.batch, case.steps, 1))
        inputs = torch.from_numpy(inputs).to(self.dtype).numpy()
        jobs = self.prepare(case, inputs)
        first = {name: self.seconds(timed) for name, (timed, _) in jobs.items()}
        times: dict[str, list[float]] = {name: [] for name in jobs}
        for _ in range(self.rounds):
            best = min(min(values, default=np.inf) for n, values in times.items() if n != OURS)
            for name, (timed, steps) in jobs.items():
                if name == OURS or min(times[name], default=0) <= SLOW * best:
                    times[name].append(1e6 * self.turn(timed) / (steps * case.batch))
        medians = {name: statistics.median(values) for name, values in times.items()}
        extra = {n: first[n] - medians[n] * jobs[n][1] * case.batch / 1e6 for n in jobs}
        return {
            "case": str(case),
            "microseconds": medians,
            "range": {name: [min(values), max(values)] for name, values in times.items()},
            "first_call_extra_seconds": {name: max(value, 0) for name, value in extra.items()},
            "error": check_against_equations(self.contenders[OURS].layer, inputs),
        }


def show(result: dict[str, Any]) -> None:
    medians = result["microseconds"]
    print(f"\n{result['case']} (our rates are within {result['error']:.0e} of the equations)")
    print(f"  {'':24}{'us/step':>10}{'range':>22}{'vs ours':>9}{'first call +s':>15}")
    for name in sorted(medians, key=medians.get):
        span = "{:.2f} to {:.2f}".format(*result["range"][name])
        print(
            f"  {name:24}{medians[name]:10.2f}{span:>22}{medians[name] / medians[OURS]:8.1f}x"
            f"{result['first_call_extra_seconds'][name]:15.2f}"
        )


def plot(results: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    for row, result in enumerate(results):
        peers = dict(result["microseconds"])
        ours = peers.pop(OURS)
        best = min(peers, key=peers.get)
        axes.plot(list(peers.values()), [row] * len(peers), "o", color="#999999", label="peers")
        axes.plot(ours, row, "D", color="#0072B2", label=OURS)
        axes.annotate(
            f"{peers[best] / ours:.2g}x the speed of {best}",
            (min(ours, peers[best]), row), (-4, 6), textcoords="offset points", fontsize=8,
        )  # fmt: skip
    axes.set_yticks(range(len(results)), [result["case"] for result in results])
    axes.set(xscale="log", xlabel="microseconds per sequence and step (lower is better)")
    axes.set_ylim(len(results) - 0.5, -0.8)
    axes.legend(handles=axes.lines[:2], loc="upper right")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--device", default="cpu", help="for torch_eirc and the torch peers")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", default="", help="only the cases whose title contains this")
    parser.add_argument("--json", type=Path, help="write the results here")
    parser.add_argument("--plot", type=Path, help="draw the results here")
    options = parser.parse_args()

    bench = Bench(torch.device(options.device), getattr(torch, options.dtype), options.rounds)
    print(f"{options.device}, {options.dtype}, degree 50, {torch.get_num_threads()} threads")
    results = []
    with threadpool_limits(torch.get_num_threads()):
        for case in CASES:
            if options.only in str(case):
                results.append(bench.measure(case))
                show(results[-1])
    if options.json:
        options.json.write_text(json.dumps(results, indent=1))
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
