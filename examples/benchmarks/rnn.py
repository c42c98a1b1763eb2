"""EIReservoirLSTM against GRU, LSTM, LRU and minGRU: one model, with its recurrent class changed.

DIR holds ae.train, ae.test, AirQualityUCI.csv, shakespeare.txt, ucr/NAME.npz and uea/NAME.npz. Each
run is appended to a file as it ends, so a second call resumes, or only prints the tables. Only
--speed needs an idle machine.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from accuracy import print_table, summary
from recurrent.ablations import ABLATIONS
from recurrent.results import RIVALS, Results
from recurrent.tasks import GENERATED, TASKS, UNSCORED, Task
from recurrent.timing import CASES, step_seconds
from recurrent.training import Model
from scipy.stats import rankdata

from torch_eirc import EIReservoirLSTM, EIReservoirRNN

OURS, EARLIER = "EIReservoirLSTM", "EIReservoirRNN"
MODELS = RIVALS | {OURS: EIReservoirLSTM, EARLIER: EIReservoirRNN}


def scores_of(runs: list[dict]) -> np.ndarray:
    return np.array([run["test"] for run in runs])


def smallest_error(task: Task) -> float:
    """Half of one wrong label, which stands in for none in a geometric mean."""
    return 50 / (task.test.targets != UNSCORED).sum().item() if task.kind == "classes" else 0


def mean_ranks(means: np.ndarray) -> np.ndarray:
    """Of the models, from their scores (tasks, models). Equal scores share their ranks."""
    return rankdata(means, axis=1).mean(0)


def compare(results: Results, tasks: dict[str, Task]) -> None:
    scores, settings, means = [], [], []
    for name, task in tasks.items():
        chosen = [results.settings(name, task, model) for model in MODELS]
        tests = [scores_of(results.runs(name, task, *setting)) for setting in chosen]
        scores.append([name, *map(summary, tests), f"{tests[len(RIVALS)].max():.3g}"])
        means.append([max(test.mean(), smallest_error(task)) for test in tests])
        settings.append([name])
        for variant, rate in chosen:
            rnn = Model(results.models[variant], task, results.width).rnn
            count = sum(parameter.numel() for parameter in rnn.parameters())
            settings[-1].append(
                f"{count / 1e3:.0f}k, {rate:g}" + "".join(variant.partition(",")[1:])
            )
    ranks = [f"{rank:.2f}" for rank in mean_ranks(np.array(means)[:, :-1])]
    relative = np.exp(np.log(np.array(means) / np.array(means)[:, [len(RIVALS)]]).mean(0))
    scores.append(["Mean rank of five", *ranks, "", ""])
    scores.append(["Geometric mean, over ours", *(f"{ratio:.2f}" for ratio in relative), ""])
    print_table(["Test score", *MODELS, "Our worst seed"], scores)
    print_table(["Parameters, learning rate", *MODELS], settings)


def ablate(results: Results, tasks: dict[str, Task]) -> None:
    """Each variant takes the learning rate that was best for the whole."""
    models, rows = [OURS, *ABLATIONS], []
    for name, task in tasks.items():
        _, rate = results.settings(name, task, OURS)
        rows.append(
            [name, *(summary(scores_of(results.runs(name, task, m, rate))) for m in models)]
        )
    print_table(["Test score", *models], rows)


def speed() -> None:
    models, rows = {name: MODELS[name] for name in ("LSTM", OURS, EARLIER)}, []
    for width in (64, 256):
        for case in CASES:
            both = [step_seconds(models, width, case, threads) for threads in (1, 2)]
            cells = [" / ".join(f"{1e3 * one[model]:.1f}" for one in both) for model in models]
            ratios = " / ".join(f"{one[OURS] / one['LSTM']:.2f}" for one in both)
            rows.append([case, str(width), *cells[:2], ratios, cells[2]])
    print_table(["ms, on 1 / 2 threads", "H", "LSTM", OURS, "Ratio", EARLIER], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--text", type=Path, metavar="FILE", help="at least 10,000 characters")
    parser.add_argument("--results", type=Path, default=Path("rnn.jsonl"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--width", type=int, default=64, help="every model's hidden_size")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--ablate", action="store_true", help="take out one ingredient at a time")
    parser.add_argument("--speed", action="store_true", help="only time training steps")
    options = parser.parse_args()
    torch.set_flush_denormal(True)  # vanishing gradients would slow the rivals down
    if options.speed:
        return speed()
    if options.data is None and set(options.tasks) - {*GENERATED, "text"}:
        parser.error(f"without --data, choose --tasks among {', '.join(GENERATED)}")
    if options.text is None and "text" in options.tasks:
        parser.error("the text task needs --text")

    torch.set_num_threads(1)
    tasks = {name: TASKS[name](options.data, options.text) for name in options.tasks}
    results = Results(options.results, MODELS | ABLATIONS, options.width, options.seeds)
    (ablate if options.ablate else compare)(results, tasks)


if __name__ == "__main__":
    main()
