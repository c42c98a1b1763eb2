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
from peers.contenders import PEERS, Ours, Timed, each
from threadpoolctl import threadpool_limits

from torch_eirc import EIReservoirLayer

WIRINGS = ("random", "shifted")
TURN = 0.3  # seconds
SLOW = 2  # a peer this many times behind the best one gets a single turn


@dataclass
class Case:
    job: str
    neurons: int
    batch: int
    steps: int

    def __str__(self) -> str:
        return f"{self.job}, {self.neurons:,} neurons, {self.batch} x {self.steps:,} steps"


FORGETTING = {"learn": 1.0, "learn and forget": 0.999}
CASES = [
    Case("call", 500, 1, 200),
    Case("step", 500, 1, 200),
    Case("learn", 500, 1, 200),
    Case("learn and forget", 500, 1, 200),
    Case("run", 500, 1, 10_000),
    Case("run", 500, 1, 1_000),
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


def single_calls(module: torch.nn.Module, inputs: torch.Tensor) -> Timed:
    """One ordinary call for each step, with the state passed on."""
    state = [None]

    def call(x: torch.Tensor) -> None:
        state[0] = module(x, state[0])[1]

    return each(call, inputs.split(1, 1))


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
        if self.contenders and self.contenders["random"].layer.hidden_size == neurons:
            return
        self.contenders = {}
        for wiring in WIRINGS:
            place = {"device": self.device, "dtype": self.dtype}
            self.contenders[wiring] = Ours(
                EIReservoirLayer(1, neurons, wiring=wiring, seed=0, **place)
            )
            self.contenders[wiring].layer.design(0.5)
        layer = self.contenders["random"].layer
        for name, build in PEERS.items():
            try:
                self.contenders[name] = build(layer)
            except ImportError as error:
                print(f"skipping {name}: {error}")

    def prepare(self, case: Case, inputs: np.ndarray) -> dict[str, tuple[Timed, int]]:
        """Each contender's function to time, and the steps that it covers."""
        if case.job in ("backward", "call"):
            rnn = torch.nn.RNN(1, case.neurons, batch_first=True).to(self.device, self.dtype)
            modules = {wiring: self.contenders[wiring].layer for wiring in WIRINGS}
            modules["nn.RNN"] = rnn.requires_grad_(False)
            job = forward_and_backward if case.job == "backward" else single_calls
            data = torch.as_tensor(inputs, device=self.device)
            return {name: (job(module, data), case.steps) for name, module in modules.items()}
        series = (0.5 + 0.4 * np.sin(np.arange(10_001) / 5))[:, None].astype(inputs.dtype)
        jobs = {}
        for name, contender in self.contenders.items():
            if case.job == "run":
                # A dense product of this size takes milliseconds, so fewer steps will do.
                steps = case.steps // (25 if case.neurons > 2_000 and "dense" in name else 1)
                jobs[name] = contender.run(inputs[:, :steps]), steps
            elif case.job == "step":
                jobs[name] = contender.step(inputs[0]), case.steps
            elif case.job in FORGETTING and hasattr(contender, "learn"):
                jobs[name] = contender.learn(inputs[0], FORGETTING[case.job]), case.steps - 1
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
            best = min(
                min(values, default=np.inf) for n, values in times.items() if n not in WIRINGS
            )
            for name, (timed, steps) in jobs.items():
                if name in WIRINGS or min(times[name], default=0) <= SLOW * best:
                    times[name].append(1e6 * self.turn(timed) / (steps * case.batch))
        medians = {name: statistics.median(values) for name, values in times.items()}
        extra = {n: first[n] - medians[n] * jobs[n][1] * case.batch / 1e6 for n in jobs}
        return {
            "case": str(case),
            "microseconds": medians,
            "range": {name: [min(values), max(values)] for name, values in times.items()},
            "first_call_extra_seconds": {name: max(value, 0) for name, value in extra.items()},
            "error": max(
                check_against_equations(self.contenders[w].layer, inputs) for w in WIRINGS
            ),
        }


def show(result: dict[str, Any]) -> None:
    medians = result["microseconds"]
    print(f"\n{result['case']} (our rates are within {result['error']:.0e} of the equations)")
    print(f"  {'':24}{'us/step':>10}{'range':>22} vs random vs shifted  first call +s")
    for name in sorted(medians, key=medians.get):
        span = "{:.2f} to {:.2f}".format(*result["range"][name])
        print(
            f"  {name:24}{medians[name]:10.2f}{span:>22}"
            f"{medians[name] / medians['random']:9.1f}x{medians[name] / medians['shifted']:10.1f}x"
            f"{result['first_call_extra_seconds'][name]:15.2f}"
        )


def plot(results: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    for row, result in enumerate(results):
        peers = dict(result["microseconds"])
        for wiring, color in zip(WIRINGS, ("#0072B2", "#E69F00"), strict=True):
            axes.plot(peers.pop(wiring), row, "D", color=color, label=f"torch_eirc, {wiring}")
        axes.plot(list(peers.values()), [row] * len(peers), "o", color="#999999", label="peers")
    axes.set_yticks(range(len(results)), [result["case"] for result in results])
    axes.set(xscale="log", xlabel="microseconds per sequence and step (lower is better)")
    axes.set_ylim(len(results) - 0.5, -0.8)
    axes.legend(handles=axes.lines[:3], loc="center right")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--device", default="cpu", help="for torch_eirc and the torch peers")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float32")
    parser.add_argument("--rounds", type=int, default=5)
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
