"""The paper's figures, drawn from the tables that `reproduce` returns."""

from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._checks import one_of
from ..metrics._rows import Row, cube, distinct, select, summarize
from ..plots._signals import plot_memory_curve, plot_neurons, plot_prediction
from ..plots._style import BLUE, GREY, ORANGE, SKY, VERMILION, axis_label, group_color, group_name
from ..plots._sweeps import plot_bars, plot_map, plot_sweep
from ._presets import TASK_TITLES
from ._studies import ADAPTED, OTHER_TASKS, Tables, with_balance

_TITLES = {task: title[0].upper() + title[1:] for task, title in TASK_TITLES.items()}


def plot_study(study: str, tables: Tables) -> Figure:
    """Return the figure of a study, from what `experiments.reproduce(study, ...)` returned."""
    one_of("study", study, _FIGURES)
    return _FIGURES[study](tables)


def _panels(rows: int, columns: int, title: str, width: float = 3.1, **share: Any) -> Any:
    figure = Figure(figsize=(width * columns, 2.6 * rows + 0.7), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, **share)


def _runs(rows: Sequence[Row]) -> str:
    return f"mean and standard error of {len(distinct(rows, 'seed'))} seeds"


def _map_runs(rows: Sequence[Row]) -> str:
    return f"mean of {len(distinct(rows, 'seed'))} seeds"


def _one_legend(figure: Figure, ax: Axes, title: str | None = None) -> None:
    """Replace the panels' legends with that of `ax`, under the figure."""
    for panel in figure.axes:
        if legend := panel.get_legend():
            legend.remove()
    handles, labels = ax.get_legend_handles_labels()
    options = {"ncols": len(labels), "title": title, "frameon": False}
    figure.legend(handles, labels, loc="outside lower center", **options)


def _fig1(tables: Tables) -> Figure:
    figure = Figure(figsize=(13.6, 8.4), layout="constrained")
    titles = (
        "The four tasks",
        f"Untuned at threshold 0 ({_runs(tables['balance'])})",
        f"Untuned, over balance and threshold ({_map_runs(tables['map-memory'])})",
    )
    strips = figure.subfigures(3, squeeze=False)[:, 0]
    for strip, title in zip(strips, titles, strict=True):
        strip.suptitle(title, fontweight="bold")
    examples, curves, maps = (strip.subplots(1, 4) for strip in strips)
    for variant in ("global", "adapted"):
        rows = select(tables["memory-curves"], label=variant)
        style = {"color": group_color(variant, 0), "ls": "--" if variant == "global" else "-"}
        curve = cube(rows, "delay", value="r_squared").mean(1)
        plot_memory_curve(curve, ax=examples[0], label=group_name(variant), **style)
    examples[0].set(title="Memory", ylim=(0, 1.4), yticks=[0, 0.5, 1])
    examples[0].legend(fontsize="small", loc="upper right")
    for ax, task in zip(examples[1:], OTHER_TASKS, strict=True):
        rows = select(tables["predictions"], task=task)[:1000]  # more would blur the oscillations
        prediction, truth = ([row[name] for row in rows] for name in ("prediction", "truth"))
        plot_prediction(prediction, truth, rows[1]["time"], ax=ax)
        ax.set(title=f"{_TITLES[task]}, adapted", xlabel="Time (system units)")

    rows = tables["balance"]
    rates, together = (summarize(rows, "balance", v) for v in ("mean_rate", "mean_correlation"))
    balances = [point["balance"] for point in rates]
    regimes = [
        ("synchronized", [point["mean"] > 0.9 for point in together], SKY),
        ("saturated", [point["mean"] > 0.95 for point in rates], VERMILION),
    ]
    values = ("mean_rate", "mean_correlation", "mean_entropy", "score")
    for ax, value in zip(curves, values, strict=True):
        plot_sweep(rows, "balance", value, ax=ax)
        for name, where, color in regimes:
            band = {"color": color, "alpha": 0.2, "lw": 0, "transform": ax.get_xaxis_transform()}
            ax.fill_between(balances, 0, 1, where=where, label=name, **band)
    curves[0].legend(fontsize="small", loc="upper left")
    for ax, value in zip(maps, ("mean_rate", "regime", "mean_entropy", "score"), strict=True):
        plot_map(tables["map-memory"], value=value, ax=ax)
    return figure


def _fig2(tables: Tables) -> Figure:
    title = f"Adaptation from several starting balances ({_runs(tables['adaptation'])})"
    figure, panels = _panels(2, 3, title, 3.4, sharex=True, sharey="col")
    for line, variant in zip(panels, ADAPTED, strict=True):
        rows = select(tables["adaptation"], label=variant)
        for ax, value in zip(line, ("global_balance", "balance_spread", "score"), strict=True):
            plot_sweep(rows, "adapt_steps", value, by="balance", ax=ax)
            ax.set_xscale("symlog", linthresh=10, linscale=0.5)
            ax.set(title=group_name(variant), xlim=(0, None))
            ax.tick_params(labelbottom=True)
    _one_legend(figure, panels[0, 0], "Starting balance")
    return figure


def _bars(axes: Sequence[Axes], rows: Sequence[Row]) -> None:
    for ax, (task, title) in zip(axes, _TITLES.items(), strict=True):
        plot_bars(select(rows, task=task), ax=ax).set(title=title, xticks=[])


def _fig3(tables: Tables) -> Figure:
    winners = tables["winners"]
    title = (
        f"Top: score against target rate ({_runs(tables['target-rate'])})\n"
        f"Bottom: adaptation against a search over balance and threshold ({_runs(winners)})"
    )
    figure, (curves, bars) = _panels(2, 4, title)
    _bars(bars, winners)
    for curve, bar, (task, name) in zip(curves, bars, _TITLES.items(), strict=True):
        plot_sweep(select(tables["target-rate"], task=task), "target_rate", ax=curve)
        curve.set_title(name)
        curve.axvline(0.5, color=GREY, linestyle="--", linewidth=0.8)
        found, adapted = (select(winners, task=task, label=v)[0] for v in ("global", "adapted"))
        chosen = rf"$\beta$ = {found['balance']:g}, $\theta$ = {found['threshold']:g}"
        bar.set_xlabel(f"Found: {chosen}; target {adapted['target_rate']:g}", fontsize="small")
    _one_legend(figure, bars[0])
    return figure


def _neurons(rows: Sequence[Row], task: str) -> Figure:
    title = f"{_TITLES[task]} task: the neurons of one reservoir"
    figure, panels = _panels(3, 3, title, sharex=True, sharey="row")
    titles = {"untuned": "Untuned, balanced", "adapted": "Adapted, target 0.4"}
    for column, label in zip(panels.T, ("untuned", *ADAPTED), strict=True):
        column[0].set_title(titles.get(label, group_name(label)))
        for ax, value in zip(column, ("local_balance", "entropy", "readout_weight"), strict=True):
            for fed, color, marker in ((False, BLUE, "o"), (True, ORANGE, "^")):
                neurons = select(rows, label=label, seed=0, gets_input=fed)
                rates, values = ([row[name] for row in neurons] for name in ("mean_rate", value))
                style = {"label": "Gets input" if fed else "No input", "marker": marker, "s": 14}
                plot_neurons(rates, values, axis_label(value), ax=ax, color=color, **style)
            ax.label_outer()
    panels[2, 0].set_yscale("log")
    _one_legend(figure, panels[0, 0])
    return figure


def _fig5(tables: Tables) -> Figure:
    rows = tables["input-spread"]
    figure, axes = _panels(1, 4, f"Score against input spread ({_runs(rows)})")
    for ax, (task, title) in zip(axes, _TITLES.items(), strict=True):
        plot_sweep(select(rows, task=task), "input_spread", by="label", ax=ax)
        ax.set(title=title, xscale="log")
    _one_legend(figure, axes[0])
    return figure


def _fig6(tables: Tables) -> Figure:
    rows = tables["variants"]
    figure, axes = _panels(1, 4, f"Tuning inhibition neuron by neuron ({_runs(rows)})", 2.7)
    _bars(axes, rows)
    _one_legend(figure, axes[0])
    return figure


def _memory_maps(tables: Tables, title: str, titles: dict[str, str], lines: int) -> Figure:
    """Draw maps with the same axes and colour scale."""
    maps = [with_balance(tables[f"map-{name}"]) for name in titles]
    top = max(cube(rows, "balance", "threshold").mean(-1).max() for rows in maps)
    figure, axes = _panels(lines, 2, f"{title} ({_map_runs(maps[0])})", 4.0, sharex=True)
    for ax, rows, name in zip(axes.flat, maps, titles.values(), strict=True):
        plot_map(rows, ax=ax, vmin=0, vmax=top).set_title(name)
    return figure


def _supp1(tables: Tables) -> Figure:
    titles = {
        "memory": "By strength, 20% inhibitory",
        "fraction-4": "By fraction, strengths 1:4",
        "half": "By strength, 50% inhibitory",
        "fraction-1": "By fraction, strengths 1:1",
    }
    return _memory_maps(tables, "Four ways to vary balance; white is out of reach", titles, 2)


def _supp2(tables: Tables) -> Figure:
    figure, axes = _panels(1, 3, f"Untuned reservoirs ({_map_runs(tables['map-lorenz'])})", 4.0)
    for ax, task in zip(axes, OTHER_TASKS, strict=True):
        # A few cells have huge errors. Stop near the error of predicting the mean.
        top = 0.12 if task == "narma10" else None
        plot_map(tables[f"map-{task}"], ax=ax, vmax=top).set_title(_TITLES[task])
    return figure


def _supp3(tables: Tables) -> Figure:
    titles = {"memory": "Dale's law", "shuffled": "Weights shuffled over the links"}
    return _memory_maps(tables, "The shuffled control", titles, 1)


def _sampling(tables: Tables) -> Figure:
    fine, coarse = tables["fine-sampling"], select(tables["variants"], task="mackey-glass")
    figure, axes = _panels(1, 2, f"Mackey-Glass ({_runs(fine)})", 5.2)
    for ax, rows, interval in zip(axes, (fine, coarse), (0.1, 1.0), strict=True):
        plot_bars(rows, ax=ax).set(title=f"Sampled every {interval}", xticks=[])
    _one_legend(figure, axes[0])
    return figure


_FIGURES: dict[str, Callable[[Tables], Figure]] = {
    "fig1": _fig1,
    "fig2": _fig2,
    "fig3": _fig3,
    "fig4": lambda tables: _neurons(tables["neurons-memory"], "memory"),
    "fig5": _fig5,
    "fig6": _fig6,
    "supp1": _supp1,
    "supp2": _supp2,
    "supp3": _supp3,
    "supp4": lambda tables: _neurons(tables["neurons-lorenz"], "lorenz"),
    "sampling": _sampling,
}
