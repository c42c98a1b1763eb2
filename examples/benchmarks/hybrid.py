"""An encoder before a reservoir, trained through the ridge readout or against a head; and a GRU.

DIR holds ae.train, ae.test, AirQualityUCI.csv and uea/NAME.npz. Each run is appended to a file as
it ends, so a second call resumes. Seconds are a run's steps times the time of one, which is
measured last: only that part needs an idle machine.
"""

import argparse
import math
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from accuracy import print_table
from recurrent.results import Journal
from recurrent.tasks import AIR_COLUMNS, Samples, Task, archived, japanese_vowels
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss, one_hot

from torch_eirc import EIReservoirLayer, RidgeLoss, RidgeReadout, read_series
from torch_eirc.data import make_task

NEURONS, WIDTH, BATCH = 150, 64, 32
LABELS = 128  # a batch for the ridge, if each sequence gives it only one sample
WINDOW, WASHOUT = 72, 24
RATES, SPREADS, LEAKS = (3e-3, 1e-2, 3e-2, 1e-1), (0.03, 0.1, 0.3, 1.0), (0.0, 0.5, 0.9)
RIDGE, HEAD, BARE, GRU = METHODS = "Through the ridge", "Adam head", "No encoder", "GRU"
STEPS = {RIDGE: 300, HEAD: 1500, BARE: 0, GRU: 1000}
# Of a method's steps: the validations, and how long training goes on without a better one.
CHECKS, PATIENCE = (0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, *np.arange(2, 11) / 10), 0.4


def regression(inputs: Tensor, targets: Tensor) -> Task:
    """Windows of one long record, split 70 / 15 / 15 in time. NaN targets are not scored."""
    first, second = int(0.7 * len(inputs)), int(0.85 * len(inputs))
    known = targets[:first][targets[:first].isfinite().all(1)]
    inputs = (inputs - inputs[:first].mean(0)) / inputs[:first].std(0)
    targets = (targets - known.mean(0)) / known.std(0)

    def windows(span: slice) -> Samples:
        x, y = (v[span].float().unfold(0, WINDOW, WINDOW - WASHOUT).mT for v in (inputs, targets))
        y = y.index_fill(1, torch.arange(WASHOUT), math.nan)
        return Samples(x, y, torch.full((len(x),), WINDOW))

    spans = slice(first), slice(first, second), slice(second, None)
    return Task("values", targets.shape[1], *map(windows, spans), 0, 0)


def hidden_narma() -> Task:
    """NARMA-10, whose input is one direction of 20 channels. The others are noise."""
    generator, (inputs, targets) = torch.Generator().manual_seed(0), _generated("narma10")
    noise = 0.5 * torch.rand(len(inputs), 19, generator=generator)
    rotation = torch.linalg.qr(torch.randn(20, 20, generator=generator))[0]
    return regression(torch.cat([inputs, noise], 1) @ rotation, targets)


def lorenz_sensors() -> Task:
    """Lorenz's x ten steps ahead, from 16 saturating sensors that share 8 sources of noise."""
    generator, (x, _) = torch.Generator().manual_seed(0), _generated("lorenz")
    x = (x - x.mean()) / x.std()
    sources = torch.cat([x, torch.randn(len(x), 8, generator=generator)], 1)
    sensors = torch.tanh(0.2 * sources @ torch.randn(9, 16, generator=generator))
    sensors += 0.02 * torch.randn(sensors.shape, generator=generator)
    return regression(sensors[:-10], x[10:])


def _generated(name: str) -> tuple[Tensor, Tensor]:
    split = make_task(name, train_steps=20_000, seed=0).train
    return split.inputs.float(), split.targets.float()


def gas_sensors(folder: Path) -> Task:
    """A reference analyser's hourly CO and NOx, from five cheap sensors and the weather."""
    wanted = ["CO(GT)", "NOx(GT)"]
    with warnings.catch_warnings(action="ignore"):  # of the gaps
        frame = read_series(folder / "AirQualityUCI.csv", AIR_COLUMNS + wanted, missing=-200)
    frame.loc[frame[AIR_COLUMNS].isna().any(axis=1), wanted] = math.nan
    parts = frame[AIR_COLUMNS].interpolate(), frame[wanted]
    return regression(*(torch.tensor(part.to_numpy()) for part in parts))


TASKS = {
    "hidden NARMA-10": lambda data: hidden_narma(),
    "Lorenz sensors": lambda data: lorenz_sensors(),
    "gas sensors": gas_sensors,
    "vowels": japanese_vowels,
    "Epilepsy": lambda data: archived(data / "uea/Epilepsy.npz"),
    "NATOPS": lambda data: archived(data / "uea/NATOPS.npz"),
}


class Model(nn.Module):
    """Features for each step; or for a whole sequence, their mean."""

    def __init__(self, method: str, task: Task, seed: int, rate: float, spread: float, leak: float):
        super().__init__()
        torch.manual_seed(seed)
        self.method, self.task, self.labelled = method, task, task.kind == "classes"
        channels, size = task.train.inputs.shape[2], WIDTH if method == GRU else NEURONS
        encoded = method in (RIDGE, HEAD)
        inputs = min(2 * task.outputs, 8) if encoded else channels
        self.encoder = nn.Linear(channels, inputs) if encoded else nn.Identity()
        if method == GRU:
            self.body = nn.GRU(inputs, size, batch_first=True)
        else:
            options = {"input_spread": spread / inputs**0.5, "leak": leak, "weight_scale": 1 - leak}
            self.body = EIReservoirLayer(inputs, size, degree=20, seed=seed, **options)
            self.body.design(0.0, leak + 0.9 * (1 - leak))
        self.head, self.readout = nn.Linear(size, task.outputs), None
        nn.init.zeros_(self.head.weight)
        self.mean, self.spread = 0.0, 1.0
        if method == HEAD:  # rates vary little about a half, which would slow the head down
            first = self.features(task.train).detach().flatten(0, -2)
            self.mean, self.spread = first.mean(0), first.var(0).mean().sqrt()
        self.optimizer = torch.optim.Adam(self.parameters(), rate)

    def features(self, batch: Samples) -> Tensor:
        values = self.body(self.encoder(batch.inputs))[0]
        if self.labelled:
            live = torch.arange(values.shape[1]) < batch.lengths[:, None]
            values = (values * live[..., None]).sum(1) / batch.lengths[:, None]
        return (values - self.mean) / self.spread if self.method == HEAD else values

    def used(self, batch: Samples) -> Tensor:
        return batch.targets >= 0 if self.labelled else batch.targets.isfinite().all(2)

    def step(self) -> None:
        count = LABELS if self.labelled and self.method == RIDGE else BATCH
        batch = self.task.train.select(torch.randperm(len(self.task.train.inputs))[:count])
        features, used = self.features(batch), self.used(batch)
        if self.method == RIDGE:
            loss = RidgeLoss()(features, batch.targets, used).log()  # as in HybridModule
        else:
            criterion = cross_entropy if self.labelled else mse_loss
            loss = criterion(self.head(features)[used], batch.targets[used])
        self.optimizer.zero_grad()
        loss.backward()
        if self.method != RIDGE:
            nn.utils.clip_grad_norm_(self.parameters(), 1.0)
        self.optimizer.step()

    @torch.no_grad()
    def solve(self) -> None:
        train = self.task.train
        targets = one_hot(train.targets).float() if self.labelled else train.targets
        readout = RidgeReadout(self.head.in_features, self.task.outputs, "auto")
        self.readout = readout.fit(self.features(train), targets, self.used(train))

    @torch.no_grad()
    def score(self, head: nn.Module, samples: Samples) -> tuple[float, float]:
        """Percent wrong, or squared error over the variance; and a loss to break ties."""
        used = self.used(samples)
        outputs, targets = head(self.features(samples))[used], samples.targets[used]
        if not self.labelled:
            return mse_loss(outputs, targets).item(), 0.0
        rows = outputs.softmax(1) if head is self.head else outputs
        loss = mse_loss(rows, one_hot(targets, self.task.outputs).float())
        return 100 * (outputs.argmax(1) != targets).double().mean().item(), loss.item()


def train(model: Model) -> dict:
    """Rows of validation score, its loss, steps and test score. A head is also tried refitted."""
    most, done, curve = STEPS[model.method], 0, []
    for steps in sorted({math.ceil(share * most) for share in CHECKS}):
        for _ in range(steps - done):
            model.step()
        heads, done = [model.head] * (model.method in (HEAD, GRU)), steps
        if model.method != GRU:
            model.solve()
            heads.append(model.readout)
        for head in heads:
            test = model.score(head, model.task.test)[0]
            curve.append((*model.score(head, model.task.validation), steps, test))
        if steps - min(curve)[2] >= PATIENCE * most:
            break
    return {"curve": curve}


def compare(journal: Journal, name: str, task: Task, seeds: int) -> tuple[dict, dict]:
    """Each method's curves and settings, which the first seed's validation data chose."""

    def curve(method: str, seed: int, *settings: float) -> list:
        key = name, method, seed, *settings
        return journal.once(key, lambda: train(Model(method, task, seed, *settings)))["curve"]

    def best(method: str, choices: list[tuple]) -> tuple:
        return min(choices, key=lambda settings: min(curve(method, 0, *settings))[:2])

    chosen = {BARE: best(BARE, [(0, spread, leak) for spread in SPREADS for leak in LEAKS])}
    for method in (RIDGE, HEAD):
        # An encoder can learn its own scale.
        reservoir = best(method, [(RATES[2], SPREADS[1], leak) for leak in LEAKS])[1:]
        chosen[method] = best(method, [(rate, *reservoir) for rate in RATES])
    chosen[GRU] = best(GRU, [(rate, 0, 0) for rate in RATES[:3]])
    return {m: [curve(m, seed, *chosen[m]) for seed in range(seeds)] for m in METHODS}, chosen


def seconds(models: dict[str, Model]) -> dict[str, np.ndarray]:
    """Each one's median time for a step and for a solve. They take turns."""
    times = {method: [] for method in models}
    for _ in range(15):
        for method, model in models.items():
            marks = [time.perf_counter()]
            for call, needed in ((model.step, method != BARE), (model.solve, method != GRU)):
                needed and call()
                marks.append(time.perf_counter())
            times[method].append(np.diff(marks))
    return {method: np.median(values, 0) for method, values in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--results", type=Path, default=Path("hybrid.jsonl"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    if options.data is None and set(options.tasks) - set(list(TASKS)[:2]):
        parser.error("only the first two tasks need no --data")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    journal, tasks = Journal(options.results), {n: TASKS[n](options.data) for n in options.tasks}
    found = {name: compare(journal, name, task, options.seeds) for name, task in tasks.items()}
    rows, ratios = [], []
    for name, (curves, chosen) in found.items():
        cost = seconds({m: Model(m, tasks[name], 0, *chosen[m]) for m in METHODS})
        ends = {method: np.array([min(curve) for curve in curves[method]]) for method in METHODS}
        spent = {m: ends[m][:, 2] * cost[m][0] + cost[m][1] for m in METHODS}
        error = {method: np.median(ends[method][:, 3]) for method in METHODS}
        reached = [
            min((steps for score, _, steps, _ in curve if score <= goal), default=math.inf)
            for curve, goal in zip(curves[RIDGE], ends[HEAD][:, 0], strict=True)
        ]
        share = np.median((np.array(reached) * cost[RIDGE][0] + cost[RIDGE][1]) / spent[HEAD])
        ratios.append((share, error[RIDGE] / error[HEAD]))
        cells = [f"{error[m]:.3g} in {np.median(spent[m]):.2g} s" for m in METHODS]
        rows.append([name, *cells, *(f"{ratio:.2f}" for ratio in ratios[-1])])
    rows.append(["Median", *[""] * 4, *(f"{ratio:.2f}" for ratio in np.median(ratios, 0))])
    print_table(["Test error", *METHODS, "Time ratio", "Error ratio"], rows)


if __name__ == "__main__":
    main()
