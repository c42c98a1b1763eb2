"""Score auto_fit on one channel of each of many chaotic systems, by the protocol of dysts.

That collection is William Gilpin's, from "Chaos as an interpretable benchmark for forecasting and
data-driven modelling" (2021). Each FILE is an .npz with one (T,) array for each system. The first
five sixths are fitted, and the rest is forecast.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from torch_eirc import DivergenceWarning, auto_fit
from torch_eirc.auto.fit import _consensus


def smape(series: np.ndarray, seed: int) -> float:
    """From 0 to 200."""
    if not np.isfinite(series).all():
        return np.nan  # its integration failed
    history, truth = np.split(series, [len(series) * 5 // 6])
    predicted = auto_fit(history, seed=seed).forecast(history, len(truth))[:, 0].numpy()
    return 200 * np.mean(np.abs(predicted - truth) / (np.abs(predicted) + np.abs(truth)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-vote", action="store_true", help="search as for a long series")
    options = parser.parse_args()
    if options.no_vote:
        _consensus.MOST_ROWS = 0

    warnings.simplefilter("ignore", DivergenceWarning)  # the scores show it
    torch.set_num_threads(1)
    print("| File | Systems | Median sMAPE | Mean | CPU seconds a system |\n" + "| --- " * 5 + "|")
    with threadpool_limits(1):
        for path in options.files:
            systems, start = np.load(path), time.process_time()
            scores = np.array([smape(series, options.seed) for series in systems.values()])
            seconds = (time.process_time() - start) / len(scores)
            for name, part in (("all", scores), ("even", scores[::2]), ("odd", scores[1::2])):
                part = part[~np.isnan(part)]
                row = f"{name}: {len(part)} | {np.median(part):.1f} | {part.mean():.1f}"
                print(f"| {path.name} | {row} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
