"""The recurrent benchmark's runs: choosing each model's settings, and keeping what is done."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

from torch import nn

from recurrent.rivals import LRU, MinGRU
from recurrent.tasks import Task
from recurrent.training import Recurrent, train

RATES = (3e-3, 1e-2, 3e-2)
RIVALS = {"GRU": nn.GRU, "LSTM": nn.LSTM, "LRU": LRU, "minGRU": MinGRU}
# Their papers set the first time constants task by task, so these two get a second try.
SHORT_MEMORY = {f"{m}, short": partial(RIVALS[m], long_memory=False) for m in ("LRU", "minGRU")}


def best(run: dict) -> tuple[float, float, int]:
    """The best validation score, its loss, and the step that first gave them."""
    return min((score, loss, step) for step, score, loss in run["curve"])


class Journal:
    """Measurements by key, each made once and then kept in a file."""

    def __init__(self, path: Path) -> None:
        lines = path.read_text().splitlines() if path.exists() else []
        self.path, self.done = path, {tuple(row["key"]): row for row in map(json.loads, lines)}

    def once(self, key: tuple, measure: Callable[[], dict]) -> dict:
        if key not in self.done:
            self.done[key] = {"key": key, **measure()}
            with self.path.open("a") as file:
                print(json.dumps(self.done[key]), file=file)
        return self.done[key]


class Results(Journal):
    def __init__(self, path: Path, models: dict[str, Recurrent], width: int, seeds: int) -> None:
        super().__init__(path)
        self.width, self.seeds, self.models = width, seeds, RIVALS | SHORT_MEMORY | models

    def run(self, name: str, task: Task, model: str, rate: float, seed: int) -> dict:
        def measure() -> dict:
            fitted, curve = train(self.models[model], task, self.width, rate, seed)
            return {"curve": curve, "test": fitted.score(task.test)[0]}

        return self.once((name, model, self.width, rate, seed), measure)

    def settings(self, name: str, task: Task, model: str) -> tuple[str, float]:
        """The variant and the learning rate that do best on the first seed's validation data."""
        rate = min(RATES, key=lambda rate: best(self.run(name, task, model, rate, 0)))
        variants = [one for one in (model, f"{model}, short") if one in self.models]
        return min(variants, key=lambda one: best(self.run(name, task, one, rate, 0))), rate

    def runs(self, name: str, task: Task, model: str, rate: float) -> list[dict]:
        return [self.run(name, task, model, rate, seed) for seed in range(self.seeds)]
