"""The paper's settings: its five variants on four tasks, and its ways to vary balance."""

from typing import Any

from .._checks import one_of
from ..plots._style import VARIANTS

TASKS = {
    "memory": "Memory capacity",
    "narma10": "NARMA-10 RMSE",
    "mackey-glass": "Mackey-Glass valid time",
    "lorenz": "Lorenz valid time",
}
TASK_TITLES = {
    "memory": "memory",
    "narma10": "NARMA-10",
    "mackey-glass": "Mackey-Glass",
    "lorenz": "Lorenz",
}

# The supplement's table. Designed reservoirs take the settings of the adapted ones.
_GLOBAL = {
    "memory": {"input_spread": 0.016, "balance": -1.0, "threshold": 0.0},
    "narma10": {"input_spread": 0.1, "balance": -1.0, "threshold": 0.0},
    "mackey-glass": {"input_spread": 0.631, "balance": -1.2, "threshold": 0.0},
    "lorenz": {"input_spread": 2.512, "balance": -1.0, "threshold": -1.0},
}
_ONE_TARGET = {
    "memory": {"input_spread": 0.016, "target_rate": 0.5},
    "narma10": {"input_spread": 0.063, "target_rate": 0.3},
    "mackey-glass": {"input_spread": 0.631, "target_rate": 0.3},
    "lorenz": {"input_spread": 3.981, "target_rate": 0.6},
}
_BETA_INPUT_SPREAD = {"memory": 0.01, "narma10": 0.1, "mackey-glass": 1.0, "lorenz": 3.981}


def preset(task: str, variant: str) -> dict[str, Any]:
    """Return the paper's settings for one variant on one task.

    `task` and `tuning` say what to run; the other keys are arguments of `EIReservoirLayer`.

    >>> preset("lorenz", "designed")
    {'task': 'lorenz', 'tuning': 'design', 'input_spread': 3.981, 'target_rate': 0.6}
    """
    one_of("task", task, TASKS)
    one_of("variant", variant, VARIANTS)
    if variant == "global":
        return {"task": task, "tuning": "none", **_GLOBAL[task]}
    settings = {"task": task, "tuning": "adapt" if variant.startswith("adapted") else "design"}
    if variant.endswith("beta"):
        spread = _BETA_INPUT_SPREAD[task]
        return {**settings, "input_spread": spread, "target_rate": "heterogeneous"}
    return {**settings, **_ONE_TARGET[task]}


def balance_by_fraction(balance: float, ratio: float = 4.0, degree: int = 50) -> dict[str, Any]:
    """Return layer arguments that reach `balance` through the share of inhibitory neurons.

    Link strengths stay those of the balanced network whose inhibitory links are `ratio` times as
    strong as its excitatory ones.

    >>> balance_by_fraction(-1.0, ratio=1.0)["excitatory_fraction"]
    0.25
    """
    if not (ratio > 0 and degree > 0):
        raise ValueError(f"ratio and degree must be positive, got {ratio} and {degree}")
    balanced = ratio / (1 + ratio)
    lowest, highest = -(1 + ratio), 1 / balanced
    if not lowest < balance <= highest:
        raise ValueError(
            f"balance must be in ({lowest:g}, {highest:g}] when ratio={ratio:g}, got {balance}: "
            "the limits are networks of one kind of neuron"
        )
    return {
        "excitatory_fraction": min(1.0, balanced * (1 + balance / (1 + ratio))),
        "excitatory_strength": 1 / (degree * balanced),
        "inhibitory_strength": ratio / (degree * balanced),
        "degree": degree,
    }
