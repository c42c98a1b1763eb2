"""The data behind each of the paper's figures.

A study is a set of named tables. Each table is one CSV file, so studies that need the same table
compute it once between them.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from .._runtime._files import atomic_path
from ..diagnostics import neuron_entropy
from ..experiments._evaluate import Outcome, evaluate
from ..experiments._shards import distributed_map, on_rank_zero
from ..experiments._sweep import sweep
from ..experiments._trials import Settings, batches, expand
from ..io._rows import from_csv, to_csv
from ..metrics import memory_curve
from ..metrics._rows import Row, summarize
from ._compare import variant_settings
from ._presets import TASKS, balance_by_fraction, preset
from ._scales import SEARCH_SEED, Scale

Tables = dict[str, list[Row]]

ADAPTED = ("adapted", "adapted-beta")
OTHER_TASKS = tuple(task for task in TASKS if task != "memory")


@dataclass(frozen=True)
class Lab:
    """Where, and at what scale, tables are computed."""

    folder: Path
    scale: Scale
    device: torch.device
    progress: bool

    def scan(self, task: str, variant: str, **changes: Any) -> Row:
        """Return a preset with the run lengths of curves and maps."""
        lengths = {**self.scale.scan_settings, "horizon": self.scale.scan_horizons.get(task)}
        return {**preset(task, variant), "label": variant, **lengths, **changes}

    def sweep(
        self, name: str, settings: Settings, seeds: int | range, diagnostics: bool = False
    ) -> Tables:
        """Return a table with one row for each reservoir."""
        options: Row = {"diagnostics": diagnostics, "device": self.device}
        path = self.folder / f"{name}.csv"
        with warnings.catch_warnings():
            # The studies cross these regimes on purpose.
            warnings.filterwarnings("ignore", ".*cannot work.*: it is (saturated|silent|chaotic)")
            return {name: sweep(settings, seeds, path, progress=self.progress, **options)}

    def details(
        self, name: str, settings: Settings, seeds: int, extract: Callable[[Outcome], Row]
    ) -> Tables:
        """Return a table with many rows for each reservoir: `extract` gives its columns."""
        path, trials = self.folder / f"{name}.csv", expand(settings, seeds)

        def run(job: Sequence[int]) -> list[Row]:
            rows = []
            batch = [trials[index] for index in job]
            for trial, outcome in zip(batch, evaluate(batch, self.device), strict=True):
                names = {key: trial[key] for key in ("task", "label", "seed")}
                columns = extract(outcome)
                for values in zip(*(c.tolist() for c in columns.values()), strict=True):
                    rows.append(names | dict(zip(columns, values, strict=True)))
            return rows

        if not on_rank_zero(path.exists):
            rows = [row for part in distributed_map(run, batches(trials, 8)) for row in part]
            on_rank_zero(lambda: write_table(path, rows))
        return {name: on_rank_zero(lambda: from_csv(path.read_text(encoding="utf-8")))}


def write_table(path: Path, rows: Sequence[Row]) -> None:
    """Write rows as CSV, all at once."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(to_csv([rows[0], *(row.values() for row in rows)]).encode())


def _search_seeds(count: int) -> range:
    return range(SEARCH_SEED, SEARCH_SEED + count)


def _map(lab: Lab, name: str, task: str, columns: Iterable[Row] = ({},), **changes: Any) -> Tables:
    """Score untuned reservoirs over balance and threshold. Past balance 1, Dale's law must go."""
    scale = lab.scale
    grid = lab.scan(task, "global", balance=scale.map_balances, threshold=scale.map_thresholds)
    settings = [{**grid, "dale": False, **changes, **column} for column in columns]
    regimes = name == "map-memory"  # only Fig. 1 shows them
    return lab.sweep(name, settings, _search_seeds(scale.map_seeds), diagnostics=regimes)


def _task_maps(lab: Lab, tasks: Iterable[str]) -> Tables:
    return {name: rows for task in tasks for name, rows in _map(lab, f"map-{task}", task).items()}


def _best(rows: Sequence[Row], *names: str) -> list[Row]:
    """Return each combination of the named settings, best mean score first."""
    ranked = sorted(summarize(rows, names), key=lambda group: group["mean"])
    ordered = ranked if rows[0]["metric"] == "rmse" else ranked[::-1]
    return [{name: group[name] for name in names} for group in ordered]


def _curve(outcome: Outcome) -> Row:
    curve = memory_curve(outcome.predictions, outcome.truth)
    return {"delay": torch.arange(1, len(curve) + 1), "r_squared": curve}


def _prediction(outcome: Outcome) -> Row:
    shown = 0 if outcome.task.closed_loop else slice(150)
    truth, prediction = outcome.truth[shown][:, 0], outcome.predictions[shown][:, 0]
    time = torch.arange(len(truth), dtype=torch.float64) * outcome.task.dt
    return {"time": time, "truth": truth, "prediction": prediction}


def _neuron_measures(outcome: Outcome) -> Row:
    layer, rates = outcome.record()
    return {
        "neuron": torch.arange(rates.shape[1]),
        "gets_input": layer.input_weight.ne(0).any(1),
        "mean_rate": rates.mean(0),
        "local_balance": layer.local_balance(),
        "entropy": neuron_entropy(rates),
        "readout_weight": outcome.ensemble.computer(outcome.index).readout.weight.abs().mean(0),
    }


def fig1(lab: Lab) -> Tables:
    """Example outputs; dynamics and memory against balance, and over balance and threshold."""
    scale, shown = lab.scale, ("global", "adapted")
    memory = variant_settings(["memory"], shown, **scale.settings)
    others = variant_settings(OTHER_TASKS, ["adapted"], **scale.settings)
    balances = lab.scan("memory", "global", balance=scale.curve_balances, dale=False)
    return {
        **lab.details("memory-curves", memory, scale.curve_seeds, _curve),
        **lab.details("predictions", others, 1, _prediction),
        **lab.sweep("balance", balances, scale.seeds, diagnostics=True),
        **_task_maps(lab, ["memory"]),
    }


def fig2(lab: Lab) -> Tables:
    """Balance and memory after more and more steps of adaptation."""
    grid = {"balance": lab.scale.starting_balances, "adapt_steps": lab.scale.adapt_steps}
    settings = [lab.scan("memory", variant, **grid) for variant in ADAPTED]
    return lab.sweep("adaptation", settings, lab.scale.curve_seeds, diagnostics=True)


def fig3(lab: Lab) -> Tables:
    """Scores against target rate, and adapted reservoirs against the best that a search finds."""
    scale, seeds = lab.scale, _search_seeds(lab.scale.curve_seeds)
    rates = [lab.scan(task, "adapted", target_rate=scale.target_rates) for task in TASKS]
    tables = lab.sweep("target-rate", rates, seeds) | _task_maps(lab, TASKS)
    winners = []
    for task in TASKS:
        # The paper's own choice runs too, and the finalists are scored at full length.
        paper = variant_settings([task], ["global"], dale=False, **scale.settings)[0]
        cells = _best(tables[f"map-{task}"], "balance", "threshold")[: scale.candidates]
        name = f"search-{task}"
        tables |= lab.sweep(name, [paper, *(paper | cell for cell in cells)], seeds)
        rate = _best([row for row in tables["target-rate"] if row["task"] == task], "target_rate")
        one_target, beta = variant_settings([task], ADAPTED, **scale.settings)
        cell = _best(tables[name], "balance", "threshold")[0]
        winners += [paper | cell, one_target | rate[0], beta]
    return tables | lab.sweep("winners", winners, scale.seeds)


def _neurons(lab: Lab, task: str) -> Tables:
    one_target = {**preset(task, "adapted"), "target_rate": 0.4, **lab.scale.settings}
    settings = [
        {**one_target, "label": "untuned", "tuning": "none", "target_rate": 0.5},
        {**one_target, "label": "adapted"},
        *variant_settings([task], ["adapted-beta"], **lab.scale.settings),
    ]
    return lab.details(f"neurons-{task}", settings, lab.scale.curve_seeds, _neuron_measures)


def fig4(lab: Lab) -> Tables:
    """Each neuron's balance, entropy and readout weight against its rate, on the memory task."""
    return _neurons(lab, "memory")


def fig5(lab: Lab) -> Tables:
    """Scores against input spread."""
    spreads, variants = lab.scale.input_spreads, ("global", *ADAPTED)
    settings = [lab.scan(task, v, input_spread=spreads) for task in TASKS for v in variants]
    return lab.sweep("input-spread", settings, lab.scale.curve_seeds)


def fig6(lab: Lab) -> Tables:
    """Designed against adapted reservoirs, with the paper's settings."""
    return lab.sweep("variants", variant_settings(TASKS, **lab.scale.settings), lab.scale.seeds)


def supp1(lab: Lab) -> Tables:
    """Memory over balance and threshold, for the other ways to vary balance."""
    tables = _task_maps(lab, ["memory"]) | _map(lab, "map-half", "memory", excitatory_fraction=0.5)
    degree = min(50, lab.scale.scan_settings.get("hidden_size", 500) // 2)
    for ratio in (4, 1):
        reachable = [b for b in lab.scale.map_balances if -(1 + ratio) < b < 1 + 1 / ratio]
        # The label keeps the nominal balance, which here is not an argument of the layer.
        columns = [{**balance_by_fraction(b, ratio, degree), "label": str(b)} for b in reachable]
        tables |= _map(lab, f"map-fraction-{ratio}", "memory", columns, balance=0.0, dale=True)
    return tables


def supp2(lab: Lab) -> Tables:
    """The other three tasks over balance and threshold."""
    return _task_maps(lab, OTHER_TASKS)


def supp3(lab: Lab) -> Tables:
    """The memory map with and without Dale's law."""
    return _task_maps(lab, ["memory"]) | _map(lab, "map-shuffled", "memory", shuffle=True)


def supp4(lab: Lab) -> Tables:
    """Each neuron's balance, entropy and readout weight against its rate, on the Lorenz task."""
    return _neurons(lab, "lorenz")


def sampling(lab: Lab) -> Tables:
    """Mackey-Glass sampled every 0.1, as the paper states, and every 1.0."""
    settings = variant_settings(["mackey-glass"], sample_interval=0.1, **lab.scale.settings)
    return fig6(lab) | lab.sweep("fine-sampling", settings, lab.scale.seeds)


STUDIES: dict[str, Callable[[Lab], Tables]] = {
    study.__name__: study
    for study in (fig1, fig2, fig3, fig4, fig5, fig6, supp1, supp2, supp3, supp4, sampling)
}


def with_balance(rows: Sequence[Row]) -> list[Row]:
    """Return a map's rows with the nominal balance under `balance`, however it was reached."""
    by_fraction = rows[0]["inhibitory_strength"] is not None
    return [{**row, "balance": float(row["label"])} if by_fraction else row for row in rows]
