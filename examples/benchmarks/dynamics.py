"""`identify`, `fit_field` and `lyapunov_spectrum`, all with their defaults.

DIR holds silverbox.npz, tanks.npz and emps.npz, each with `train` and `test` columns of input and
output. Each run is appended to a file as it ends, so a second call resumes. `times` and `scaling`
need an idle machine.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from accuracy import print_table
from recurrent.results import Journal
from scipy.integrate import solve_ivp
from systems.fields import KS_EXPONENT, KS_STEP, kuramoto_sivashinsky, spiral_turbulence

from torch_eirc import auto_fit
from torch_eirc.dynamics import fit_field, identify, lyapunov_spectrum

# The outputs that are given and not scored, the factor to the usual unit, and that unit.
MACHINES = {"silverbox": (50, 1e3, "mV"), "tanks": (50, 1, "V"), "emps": (20, 1e3, "mm")}
KS_FITTED, KS_HORIZON, KS_STARTS = 10_000, 520, 4
SPIRALS_FITTED, LEADS = 600, (1, 10, 40)


def timed(call: Callable, *arguments, **options) -> tuple:
    start = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - start


def machine(name: str, folder: Path, seed: int) -> dict:
    given, factor, unit = MACHINES[name]
    with np.load(folder / f"{name}.npz") as file:
        splits = dict(file)
    model, scores = identify(*splits.pop("train").T, seed=seed), {}
    for split, (inputs, outputs) in ((split, data.T) for split, data in splits.items()):
        with warnings.catch_warnings(action="ignore"):  # two of the tests leave the fitted range
            simulated = model.simulate(inputs, outputs[:given])[:, 0].numpy()
        error = np.sqrt(np.mean((simulated - outputs)[given:] ** 2))
        scores[f"{split}, RMSE in {unit}"] = factor * error
    return scores


def chaotic_line(seed: int) -> dict:
    """A forecast counts until its error passes half a deviation of the field."""
    field = kuramoto_sivashinsky(KS_FITTED + KS_STARTS * KS_HORIZON, seed)
    model, valid = fit_field(field[:KS_FITTED], seed=seed), []
    for start in range(KS_FITTED, len(field), KS_HORIZON):
        error = model.forecast(field[:start], KS_HORIZON).numpy() - field[start:][:KS_HORIZON]
        valid.append((np.sqrt(np.mean(error**2, 1)) < field.std() / 2).cumprod().sum())
    return {"valid Lyapunov times": np.mean(valid) * KS_STEP * KS_EXPONENT}


def local_linear(field: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """A ridge fit on both channels of a patch. The test's own error picks its size and ridge."""

    def patches(snapshots: np.ndarray, reach: int) -> np.ndarray:
        shifts = [(x, y) for x in range(-reach, reach + 1) for y in range(-reach, reach + 1)]
        parts = [np.roll(snapshots, shift, (-3, -2)) for shift in shifts]
        return np.concatenate([*parts, np.ones_like(snapshots[..., :1])], -1)

    forecasts = []
    for reach in (1, 2, 3):
        x = np.concatenate(np.concatenate(patches(field[:-1:10], reach)))
        gram, cross = x.T @ x / len(x), x.T @ field[1::10].reshape(len(x), -1) / len(x)
        for ridge in (1e-8, 1e-5, 1e-2):
            weight, run = np.linalg.solve(gram + ridge * np.eye(len(gram)), cross), [field[-1]]
            for _ in truth:
                run.append(patches(run[-1], reach) @ weight)
            forecasts.append(np.array(run[1:]))
    errors = np.square(np.array(forecasts) - truth).mean((2, 3, 4))
    return np.array(forecasts)[errors.argmin(0), np.arange(len(truth))]


def spirals(seed: int) -> dict:
    field = spiral_turbulence(SPIRALS_FITTED + max(LEADS), seed)
    known, truth = field[:SPIRALS_FITTED], field[SPIRALS_FITTED:]
    forecasts = {
        "fit_field": fit_field(known, channels=True, seed=seed).forecast(known, len(truth)).numpy(),
        "local linear": local_linear(known, truth),
        "persistence": known[-1],
    }
    return {
        f"{name}, RMSE in deviations after {lead}": np.sqrt(np.mean(error[lead - 1] ** 2))
        for name, forecast in forecasts.items()
        for error in [(forecast - truth) / known.std((0, 1, 2))]
        for lead in LEADS
    }


def lorenz(seed: int, step: float = 0.02) -> dict:
    def flow(_: float, at: np.ndarray) -> list:
        x, y, z = at
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3]

    times, start = step * np.arange(11_000), np.random.default_rng(seed).normal(size=3)
    states = solve_ivp(flow, times[[0, -1]], start, "DOP853", times, rtol=1e-10, atol=1e-10).y.T
    exponents = lyapunov_spectrum(auto_fit(states[1000:], seed=seed), states, 3) / step
    return {f"exponent {k + 1}": value for k, value in enumerate(exponents.tolist())}


def fit_times(folder: Path) -> None:
    fits = {name: (identify, *np.load(folder / f"{name}.npz")["train"].T) for name in MACHINES}
    fits["Kuramoto-Sivashinsky"] = fit_field, kuramoto_sivashinsky(KS_FITTED, 0)
    fits["spirals"] = lambda *a, **k: fit_field(*a, channels=True, **k), spiral_turbulence(600, 0)
    rows = [[name, f"{timed(*call, seed=0)[1]:.0f}"] for name, call in fits.items()]
    print_table(["Fit", "Seconds"], rows)


def scaling() -> None:
    """Kuramoto-Sivashinsky on longer rings, at the same spacing."""
    rows, model = [], None
    for points in (128, 1280):
        field = kuramoto_sivashinsky(2000, 0, points, 100 * points / 128)
        fitted, fit = timed(fit_field, field, seed=0)
        model = model or fitted
        rows.append([str(points), f"{fit:.1f}", f"{timed(model.forecast, field, 200)[1]:.2f}"])
    print_table(["Points", "Fit, s", "200 steps of one model, s"], rows)


def main() -> None:
    simulated = {"kuramoto": chaotic_line, "spirals": spirals, "lorenz": lorenz}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=[*MACHINES, *simulated, "times", "scaling"])
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--results", type=Path, default=Path("dynamics.jsonl"))
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    if options.data is None and set(options.parts) & {*MACHINES, "times"}:
        parser.error("the measured systems need --data")
    journal, rows = Journal(options.results), []
    for name in options.parts:
        if name in ("times", "scaling"):
            fit_times(options.data) if name == "times" else scaling()
            continue
        score = simulated.get(name) or (lambda seed, name=name: machine(name, options.data, seed))
        runs = [
            journal.once((name, k), lambda k=k, score=score: score(k)) for k in range(options.seeds)
        ]
        for key in list(runs[0])[1:]:
            figures = np.quantile([run[key] for run in runs], [0.5, 0, 1])
            rows.append([f"{name}: {key}", *(f"{figure:.3g}" for figure in figures)])
    if rows:
        print_table(["Score", "Median", "Lowest", "Highest"], rows)


if __name__ == "__main__":
    main()
