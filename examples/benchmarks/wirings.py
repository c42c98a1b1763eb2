"""The random and the shifted wiring on the paper's four tasks, and what two variants would cost.

Every reservoir is designed, with the settings and run lengths of `torch-eirc compare`.
"""

import argparse
from unittest.mock import patch

import numpy as np
from accuracy import print_table, summary

from torch_eirc.experiments import preset, sweep
from torch_eirc.functional.wiring._shifted import ShiftedWiring

TASKS = ("memory", "narma10", "mackey-glass", "lorenz")


def scores(task: str, wiring: str, seeds: int, run: int = 1) -> np.ndarray:
    """With a `run` above 1, that many neighbouring offsets go together."""

    def in_runs(self: ShiftedWiring, generator: np.random.Generator) -> np.ndarray:
        starts = generator.choice((self.hidden_size - 1) // run, int(self.degree) // run, False)
        return 1 + (run * starts[:, None] + np.arange(run)).ravel()

    offsets = in_runs if run > 1 else ShiftedWiring._offsets
    with patch.object(ShiftedWiring, "_offsets", offsets):
        rows = sweep({**preset(task, "designed"), "wiring": wiring}, seeds, progress=False)
    return np.array([row["score"] for row in rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    variants = {"Random": ("random", 1), "Shifted": ("shifted", 1)}
    variants |= {f"Shifted, in runs of {run}": ("shifted", run) for run in (2, 5)}
    rows = []
    for task in TASKS:
        results = [scores(task, wiring, seeds, run) for wiring, run in variants.values()]
        rows.append([task, *(f"{summary(one)} ({np.median(one):.3g})" for one in results)])
    print_table(["Mean (median)", *variants], rows)


if __name__ == "__main__":
    main()
