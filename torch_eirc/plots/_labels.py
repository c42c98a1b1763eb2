"""Axis labels, legend entries and colours for the columns and variants of a sweep."""

from collections.abc import Sequence
from typing import Any

from ..metrics._rows import Row
from ._style import BLUE, COLORS, GREY, ORANGE

VARIANTS = {
    "global": "Globally tuned",
    "adapted": "Adapted, one target",
    "adapted-beta": "Adapted, Beta",
    "designed": "Designed, one target",
    "designed-beta": "Designed, Beta",
}
_COLUMNS = {
    "balance": r"Balance $\beta$",
    "threshold": r"Threshold $\theta$",
    "input_spread": r"Input spread $\sigma_\mathrm{in}$",
    "adapt_steps": "Steps of adaptation",
    "mean_entropy": "Mean entropy (nats)",
    "entropy": "Entropy (nats)",
    "balance_spread": "Deviation of local balance",
    "readout_weight": "Mean |readout weight|",
}
_METRICS = {
    "memory_capacity": "Memory capacity (steps)",
    "rmse": "RMSE (lower is better)",
    "valid_time": "Valid time (system time units)",
}
_VARIANT_COLORS = {
    **dict.fromkeys(["global", "untuned"], GREY),
    **dict.fromkeys(["adapted", "designed"], BLUE),
    **dict.fromkeys(["adapted-beta", "designed-beta"], ORANGE),
}


def axis_label(column: str, rows: Sequence[Row] = ()) -> str:
    """Return a column's name for people, with its unit."""
    metrics = {row.get("metric") for row in rows}
    if column == "score" and len(metrics) == 1:
        return _METRICS.get(str(metrics.pop()), "Score")
    return _COLUMNS.get(column, column.replace("_", " ").capitalize())


def group_name(value: Any) -> str:
    """Return the legend entry of a group."""
    return f"{value:g}" if isinstance(value, float) else VARIANTS.get(value, str(value))


def group_color(value: Any, index: int) -> str:
    """Return a colour, the same in every plot for each of the paper's variants."""
    return _VARIANT_COLORS.get(value, COLORS[index % len(COLORS)])
