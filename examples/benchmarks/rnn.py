"""EIReservoirRNN against nn.GRU and nn.LSTM: the same model, with one class name changed.

DIR holds ae.train, ae.test, AirQualityUCI.csv and ucr/NAME.npz. Each run is appended to a file as
it ends, so a second call resumes, or only prints the tables.

Training records steps. The time of a step is measured afterwards, for all models in turn, so only
that short last part needs an idle machine.
"""

import argparse
import json
import math
import time
from pathlib import Path

import numpy as np
import torch
from accuracy import print_table, summary, verdict
from rnn_ablations import ABLATIONS
from rnn_tasks import TASKS, Task
from rnn_training import Model, train, training_steps
from torch import nn

from torch_eirc import EIReservoirRNN

OURS, RIVALS = "EIReservoirRNN", ("GRU", "LSTM")
MODELS = {"GRU": nn.GRU, "LSTM": nn.LSTM, OURS: EIReservoirRNN}
RATES = (3e-3, 1e-2, 3e-2)
CHOOSING_SEEDS = 2  # these run at every learning rate, and the others at the best
TIMED_TASKS = ("digits", "air-quality", "text")


class Results:
    """Runs and timings by key, each made once."""

    def __init__(self, path: Path, width: int, seeds: int) -> None:
        self.path, self.width, self.seeds = path, width, seeds
        lines = path.read_text().splitlines() if path.exists() else []
        self.done = {tuple(row["key"]): row for row in map(json.loads, lines)}

    def _keep(self, key: tuple, **fields) -> None:
        self.done[key] = {"key": key, **fields}
        with self.path.open("a") as file:
            print(json.dumps(self.done[key]), file=file)

    def run(self, name: str, task: Task, model: str, rate: float, seed: int) -> dict:
        key = (name, model, self.width, rate, seed)
        if key not in self.done:
            fitted, curve = train((MODELS | ABLATIONS)[model], task, self.width, rate, seed)
            self._keep(key, curve=curve, test=fitted.score(task.test)[0])
        return self.done[key]

    def best_rate(self, name: str, task: Task, model: str) -> float:
        """The one with the best mean validation score, and among equals the quickest."""

        def merit(rate: float) -> tuple:
            seeds = range(min(CHOOSING_SEEDS, self.seeds))
            return tuple(np.mean([best(self.run(name, task, model, rate, s)) for s in seeds], 0))

        return min(RATES, key=merit)

    def runs(self, name: str, task: Task, model: str) -> list[dict]:
        rate = self.best_rate(name, task, OURS if model in ABLATIONS else model)
        return [self.run(name, task, model, rate, seed) for seed in range(self.seeds)]

    def seconds(self, name: str, task: Task, width: int, threads: int) -> dict[str, float]:
        key = (name, "seconds", width, threads)
        if key not in self.done:
            self._keep(key, seconds=step_seconds(task, width, threads))
        return self.done[key]["seconds"]


def best(run: dict) -> tuple[float, int]:
    """The best validation score, and the step that first gave it."""
    return min((score, step) for step, score in run["curve"])


def step_seconds(task: Task, width: int, threads: int) -> dict[str, float]:
    """Each model's median time for a whole training step. They take turns of a few steps."""
    torch.set_num_threads(threads)
    models = {name: Model(kind, task, width) for name, kind in MODELS.items()}
    steps = {name: training_steps(model, task, RATES[0], 0) for name, model in models.items()}
    times = {name: [] for name in models}
    for _ in range(6):
        for name, model_steps in steps.items():
            for k in range(6):
                start = time.perf_counter()
                next(model_steps)
                if k > 1:  # by now the caches and the threads are this model's
                    times[name].append(time.perf_counter() - start)
    torch.set_num_threads(1)
    return {name: float(np.median(values)) for name, values in times.items()}


def time_ratio(ours: list[dict], theirs: list[dict], step_ratio: float) -> float:
    """Our time to reach their best validation score over theirs, as the median over seeds."""
    ratios = []
    for own, other in zip(ours, theirs, strict=True):
        goal, their_steps = best(other)
        steps = next((step for step, score in own["curve"] if score <= goal), math.inf)
        ratios.append(step_ratio * steps / their_steps)
    return float(np.median(ratios))


def scores_of(runs: list[dict]) -> np.ndarray:
    return np.array([run["test"] for run in runs])


def compare(results: Results, tasks: dict[str, Task], picture: Path | None) -> None:
    runs = {(n, m): results.runs(n, task, m) for n, task in tasks.items() for m in MODELS}
    seconds = {name: results.seconds(name, task, results.width, 1) for name, task in tasks.items()}
    scores, costs, ratios = [], [], []
    for name, task in tasks.items():
        tests = {model: scores_of(runs[name, model]) for model in MODELS}
        rival = min(RIVALS, key=lambda model: tests[model].mean())
        step_ratio = seconds[name][OURS] / seconds[name][rival]
        ratios.append(time_ratio(runs[name, OURS], runs[name, rival], step_ratio))
        shown = f"{ratios[-1]:.2f}" if math.isfinite(ratios[-1]) else "never"
        outcome = verdict(tests[OURS], tests[rival])
        scores.append([name, *map(summary, tests.values()), outcome, shown])
        costs.append([name])
        for model, kind in MODELS.items():
            count = sum(p.numel() for p in Model(kind, task, results.width).rnn.parameters())
            rate, step = results.best_rate(name, task, model), 1e3 * seconds[name][model]
            costs[-1].append(f"{count:,} / {rate:g} / {step:.1f}")
    print_table(["Test score", *MODELS, "Verdict", "Time ratio"], scores)
    print(f"Median time ratio: {np.median(ratios):.2f}\n")
    print_table(["Parameters / learning rate / ms a step", *MODELS], costs)

    rows = []
    for name in [name for name in TIMED_TASKS if name in tasks]:
        for width in (64, 256):
            both = [results.seconds(name, tasks[name], width, threads) for threads in (1, 2)]
            cells = (" / ".join(f"{1e3 * one[model]:.1f}" for one in both) for model in MODELS)
            rows.append([name, str(width), *cells])
    print_table(["ms a step, on 1 / 2 threads", "Width", *MODELS], rows)
    if picture is not None:
        draw(runs, seconds, picture)


def draw(runs: dict, seconds: dict, path: Path) -> None:
    """The best validation score so far against training time: the median and range of seeds."""
    from matplotlib.figure import Figure

    lines = math.ceil(len(seconds) / 3)
    figure = Figure(figsize=(11, 2.7 * lines), layout="constrained")
    for ax, name in zip(figure.subplots(lines, 3).flat, seconds, strict=False):
        for model, color in zip(MODELS, ("#666666", "#E69F00", "#0072B2"), strict=True):
            curves = [np.array(run["curve"]) for run in runs[name, model]]
            steps = max(curves, key=len)[:, 0]
            so_far = [np.interp(steps, c[:, 0], np.minimum.accumulate(c[:, 1])) for c in curves]
            low, middle, high = np.quantile(so_far, [0, 0.5, 1], 0)
            ax.plot(steps * seconds[name][model], middle, color=color, label=model)
            ax.fill_between(steps * seconds[name][model], low, high, color=color, alpha=0.15, lw=0)
        ax.set(title=name, xscale="log", yscale="log" if "adding" in name else "linear")
    figure.supxlabel("Seconds of training, on one thread")
    figure.supylabel("Best validation score so far (lower is better)")
    figure.axes[0].legend(fontsize="small")
    figure.savefig(path, dpi=90)


def ablate(results: Results, tasks: dict[str, Task]) -> None:
    """Each variant takes the learning rate that was best for the whole."""
    models, rows = [OURS, *ABLATIONS], []
    for name, task in tasks.items():
        rows.append([name, *(summary(scores_of(results.runs(name, task, m))) for m in models)])
    print_table(["Test score", *models], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--text", type=Path, metavar="FILE", help="at least 10,000 characters")
    parser.add_argument("--results", type=Path, default=Path("rnn.jsonl"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--width", type=int, default=64, help="every model's hidden_size")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw the learning curves")
    parser.add_argument("--ablate", action="store_true", help="change one ingredient at a time")
    options = parser.parse_args()
    generated = {"digits", "permuted-digits", "adding-50", "adding-400"}
    if options.data is None and set(options.tasks) - generated - {"text"}:
        parser.error(f"without --data, choose --tasks among {', '.join(sorted(generated))}")
    if options.text is None and "text" in options.tasks:
        parser.error("the text task needs --text")

    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # vanishing gradients would slow the gated layers down
    tasks = {name: TASKS[name](options.data, options.text) for name in options.tasks}
    results = Results(options.results, options.width, options.seeds)
    if options.ablate:
        ablate(results, tasks)
    else:
        compare(results, tasks, options.plot)


if __name__ == "__main__":
    main()
