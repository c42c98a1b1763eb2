"""Compare auto_fit with a tuned echo state network and simpler methods, or ablate it.

DIR holds santafe_laser.npy (the Santa Fe laser series, as ReservoirPy ships it),
monthly-sunspots.csv (Zurich numbers, 1749 to 1983) and, for the ablation, NOAA's co2_mm_mlo.csv.
Each result is appended to a file as it ends, so a second call resumes, or only prints the tables.
"""

import argparse
import json
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from fitting.methods import ABLATED, METHODS
from fitting.problems import FILES, FLOWS, PROBLEMS, TASKS, make_problem
from threadpoolctl import threadpool_limits

from torch_eirc import DivergenceWarning, auto_fit

HIGHER_IS_BETTER = {"memory", "mackey-glass", "lorenz", *FLOWS}


def read(path: Path) -> dict[tuple[str, str], dict[int, dict]]:
    results = defaultdict(dict)
    for row in map(json.loads, path.read_text().splitlines() if path.exists() else []):
        results[row["method"], row["problem"]][row["seed"]] = row
    return results


def run(options: argparse.Namespace) -> None:
    done = read(options.results)
    auto_fit(np.sin(np.arange(100)), hidden_size=20, seed=0)  # loads the compiled kernels
    for seed in range(options.seeds):
        for name in options.problems:
            problem = make_problem(name, seed, options.data)
            for method in options.methods:
                if seed in done[method, name]:
                    continue
                cpu, wall = time.process_time(), time.perf_counter()
                test = (METHODS | ABLATED)[method](name, problem, seed)
                cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
                if test is not None:
                    row = {"method": method, "problem": name, "seed": seed, "score": test()}
                    with options.results.open("a") as file:
                        times = {"cpu_seconds": cpu, "wall_seconds": wall}
                        print(json.dumps(row | times), file=file)


def summary(values: np.ndarray) -> str:
    """Mean and standard error, to the error's second digit but four digits at most."""
    if len(values) < 2 or np.ptp(values) <= 1e-9 * abs(values.mean()):
        return f"{values.mean():.3g}" if len(values) else ""
    error = values.std(ddof=1) / len(values) ** 0.5
    digits = max(0, 1 - int(np.floor(np.log10(max(error, abs(values.mean()) / 100)))))
    return f"{values.mean():.{digits}f} ± {error:.{digits}f}"


def verdict(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Of scores where lower is better. Level means within two standard errors."""
    if min(len(ours), len(theirs)) < 2:
        return ""
    error = np.hypot(*(scores.std(ddof=1) / len(scores) ** 0.5 for scores in (ours, theirs)))
    gain = theirs.mean() - ours.mean()
    return "level" if abs(gain) <= 2 * error else "better" if gain > 0 else "**worse**"


def print_table(header: list[str], rows: list[list[str]]) -> None:
    print(
        *("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]), sep="\n"
    )
    print()


def report(options: argparse.Namespace) -> None:
    results = read(options.results)

    def column(method: str, name: str, field: str = "score") -> np.ndarray:
        rows = results[method, name]
        return np.array([rows[seed][field] for seed in range(options.seeds) if seed in rows])

    def against(method: str, name: str, sign: int) -> list[str]:
        ours, theirs = column("auto_fit", name), column(method, name)
        return [summary(theirs), verdict(-sign * ours, -sign * theirs)]

    if options.ablate:
        rows = [
            [m, *(summary(column(m, name)) for name in options.problems)] for m in options.methods
        ]
        print_table(["", *options.problems], rows)
        return
    scores, times = [], []
    for name in options.problems:
        sign = 1 if name in HIGHER_IS_BETTER else -1
        papers = [m for m in METHODS if m.startswith("paper") and len(column(m, name))]
        means = {sign * column(m, name).mean(): m for m in papers}
        paper = against(means[max(means)], name, sign) if papers else ["", ""]
        simple = [summary(column(m, name)) for m in ("autoregression", "persistence")]
        ours = summary(column("auto_fit", name))
        scores.append([name, ours, *against("rival", name, sign), *paper, *simple])
        seconds = [column(m, name, f"{options.clock}_seconds") for m in ("auto_fit", "rival")]
        if all(map(len, seconds)):
            ours, theirs = (part.mean() for part in seconds)
            times.append([name, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}"])
    others = ["rival", "verdict", "paper's best", "verdict", "autoregression", "persistence"]
    print_table(["", "auto_fit", *others], scores)
    print_table([f"{options.clock} seconds", "auto_fit", "rival", "ratio"], times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help="without it, generated series only"
    )
    parser.add_argument("--results", type=Path, default=Path("accuracy.jsonl"))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--problems", nargs="+", choices=[*PROBLEMS, "co2", "walk"])
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, *ABLATED])
    parser.add_argument("--ablate", action="store_true", help="drop one ingredient at a time")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--clock", choices=["cpu", "wall"], default="cpu")
    options = parser.parse_args()
    recorded = [*FILES, "co2"]
    if options.problems is None:
        names = [*TASKS, "rossler", *recorded, "walk"] if options.ablate else PROBLEMS
        options.problems = [name for name in names if options.data or name not in recorded]
    if options.data is None and set(options.problems) & set(recorded):
        parser.error("the recorded series need --data")
    options.methods = options.methods or (["auto_fit", *ABLATED] if options.ablate else [*METHODS])

    warnings.simplefilter("ignore", DivergenceWarning)  # the scores show it
    torch.set_num_threads(options.threads)
    with threadpool_limits(options.threads):
        run(options)
    report(options)


if __name__ == "__main__":
    main()
