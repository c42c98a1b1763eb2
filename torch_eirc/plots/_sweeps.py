"""Plots of a sweep's rows, given as a list of dicts or a pandas DataFrame."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap

from ..metrics._rows import Row, as_rows, distinct, select, summarize
from ._style import MARKERS, SKY, VERMILION, axes_or_new, axis_label, group_color, group_name

_REGIMES = {"silent": "#222222", "synchronized": SKY, "active": "#F5F0C8", "saturated": VERMILION}


def plot_sweep(
    rows: Any, x: str, y: str = "score", by: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the mean of `y` against `x`, with its standard error, one line for each `by`."""
    table = as_rows(rows, x, y, *([by] if by else []))
    groups = {value: select(table, **{by: value}) for value in distinct(table, by)} if by else {}
    ax = axes_or_new(ax)
    for index, (value, group) in enumerate((groups or {None: table}).items()):
        points = sorted(summarize(group, x, y), key=lambda point: point[x])
        xs, mean, error = (np.array([p[k] for p in points]) for k in (x, "mean", "standard_error"))
        color, marker = group_color(value, index), MARKERS[index % len(MARKERS)]
        label = group_name(value) if by else None
        ax.plot(xs, mean, color=color, marker=marker, markersize=3.5, label=label)
        ax.fill_between(xs, mean - error, mean + error, color=color, alpha=0.25, linewidth=0)
    ax.set(xlabel=axis_label(x), ylabel=axis_label(y, table))
    if by:
        ax.legend(title=None if by == "label" else axis_label(by), fontsize="small")
    return ax


def plot_bars(rows: Any, by: str = "label", y: str = "score", *, ax: Axes | None = None) -> Axes:
    """Draw the mean of `y` for each value of `by`, with its standard error."""
    table = as_rows(rows, by, y)
    groups = summarize(table, by, y)
    ax = axes_or_new(ax)
    for index, group in enumerate(groups):
        value = group[by]
        ax.bar(
            index,
            group["mean"],
            yerr=group["standard_error"] if group["count"] > 1 else None,
            capsize=3,
            color=group_color(value, index),
            edgecolor="white",
            hatch="//" if value in ("designed", "designed-beta") else None,
            label=group_name(value),
        )
    ax.set_xticks(range(len(groups)), [group_name(g[by]).replace(", ", ",\n") for g in groups])
    ax.set_ylabel(axis_label(y, table))
    return ax


def plot_map(
    rows: Any,
    x: str = "balance",
    y: str = "threshold",
    value: str = "score",
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the mean of `value` over two settings, with a colour bar.

    With `value="regime"`, each cell shows its most frequent regime. `style` goes to `pcolormesh`.
    """
    table = as_rows(rows, x, y, value)
    if value == "regime":
        return _plot_regimes(table, x, y, axes_or_new(ax), style)
    means = {(cell[x], cell[y]): cell["mean"] for cell in summarize(table, (x, y), value)}
    lower_is_better = value == "score" and table[0].get("metric") == "rmse"
    ax = axes_or_new(ax)
    style = {"cmap": "viridis_r" if lower_is_better else "viridis", **style}
    mesh = _mesh(ax, means, x, y, style)
    extend = "max" if max(means.values()) > mesh.get_clim()[1] + 1e-9 else "neither"
    ax.figure.colorbar(mesh, ax=ax, label=axis_label(value, table), extend=extend)
    return ax


def _plot_regimes(table: list[Row], x: str, y: str, ax: Axes, style: dict[str, Any]) -> Axes:
    votes: dict[tuple[Any, Any], Counter[str]] = {}
    for row in table:
        votes.setdefault((row[x], row[y]), Counter())[row["regime"]] += 1
    names = list(_REGIMES)
    codes = {cell: names.index(count.most_common(1)[0][0]) for cell, count in votes.items()}
    colors = {"cmap": ListedColormap(list(_REGIMES.values())), "vmin": -0.5, "vmax": 3.5}
    bar = ax.figure.colorbar(_mesh(ax, codes, x, y, colors | style), ax=ax)
    bar.set_ticks(range(len(names)), labels=names)
    return ax


def _mesh(
    ax: Axes, cells: dict[tuple[Any, Any], Any], x: str, y: str, style: dict[str, Any]
) -> QuadMesh:
    xs, ys = (sorted(set(values)) for values in zip(*cells, strict=True))
    values = np.array([[cells.get((a, b), np.nan) for a in xs] for b in ys])
    ax.set(xlabel=axis_label(x), ylabel=axis_label(y))
    return ax.pcolormesh(_edges(xs), _edges(ys), values, **style)


def _edges(centres: list[float]) -> np.ndarray:
    """Return cell borders halfway between the centres; a single cell is 1 wide."""
    points = np.array(centres, dtype=float)
    if len(points) == 1:
        return points + np.array([-0.5, 0.5])
    padded = np.pad(points, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
