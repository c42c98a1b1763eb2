"""What the plots share: labels, colours that colour-blind readers can tell apart, and new axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..metrics._rows import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY = "#56B4E9", "#CC79A7", "#666666"
COLORS = (BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE, GREY)
MARKERS = "os^Dv<>"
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


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return `ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def several_axes(
    axes: "Sequence[Axes] | None", rows: int, columns: int, **layout: Any
) -> "list[Axes]":
    """Return as many given `axes`, or those of a new pyplot figure."""
    if axes is None:
        import matplotlib.pyplot as plt

        return list(plt.subplots(rows, columns, layout="constrained", **layout)[1])
    if len(axes) != rows * columns:
        raise ValueError(f"axes: expected {rows * columns}, got {len(axes)}")
    return list(axes)
