"""The paper's claims, each as a measurement on a study's tables and the range it implies.

Where the paper uses words, the range is our reading: "similar" is within 10%.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..metrics._rows import Row, cube, distinct, select
from ._presets import TASK_TITLES, TASKS, preset
from ._studies import ADAPTED, OTHER_TASKS, Tables, with_balance
from ._verdicts import Claim, direction, gain

Claims = Iterator[Claim]

_TARGETS = {"adapted": "one target", "adapted-beta": "Beta targets"}


def _values(rows: Sequence[Row], value: str = "score", **wanted: object) -> np.ndarray:
    return cube(select(rows, **wanted), value=value)


def _best_at(rows: Sequence[Row], axis: str, value: str = "score") -> np.ndarray:
    """Return, for each seed, the setting at which `value` is best."""
    scores = cube(rows, axis, value=value) * direction(rows[0]["task"])
    return np.array(distinct(rows, axis))[scores.argmax(0)]


def _gain_of(rows: Sequence[Row], task: str, variant: str, over: str = "global") -> np.ndarray:
    scores, baseline = (_values(rows, task=task, label=label) for label in (variant, over))
    return gain(scores, baseline, task)


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return Spearman's correlation for each seed, which is the last dimension."""
    from scipy.stats import spearmanr

    seeds = range(first.shape[-1])
    return np.array([spearmanr(first[..., i].ravel(), second[..., i].ravel())[0] for i in seeds])


def _fig1(tables: Tables) -> Claims:
    rows, plane = tables["balance"], tables["map-memory"]
    rate = _values(rows, "mean_rate", balance=0.75)
    yield Claim("Balance above 0.5 saturates", "Mean rate at 0.75", rate, low=0.95)
    together = _values(rows, "mean_correlation", balance=-2.5)
    yield Claim("Balance below -2 synchronises", "Mean correlation at -2.5", together, low=0.9)
    for name, value in (("Memory", "score"), ("Entropy", "mean_entropy")):
        peak = _best_at(rows, "balance", value)
        yield Claim(f"{name} peaks at slight inhibition", "Best balance", peak, -2, 0)

    axes, balances = ("balance", "threshold"), np.array(distinct(plane, "balance"))
    link = _rank_correlation(cube(plane, *axes), cube(plane, *axes, value="mean_entropy"))
    yield Claim("Entropy tracks memory", "Rank correlation over the map", link, low=0)
    rates = cube(select(plane, threshold=0.5), "balance", value="mean_rate")[balances <= 0]
    measure = "Highest mean rate at threshold 0.5, balance up to 0"
    yield Claim("A positive threshold silences", measure, rates.max(0), high=0.05)
    low, zero = (_best_at(select(plane, threshold=t), "balance") for t in (-1.0, 0.0))
    measure = "Best balance at threshold -1, less that at 0"
    yield Claim("Lower thresholds need more inhibition", measure, low - zero, high=0)
    flagged = [{**row, "active": row["regime"] == "active"} for row in plane]
    active = cube(flagged, *axes, value="active").mean(1)
    change = active[balances > 1].mean(0) - active[balances < 0].mean(0)
    measure = "Share of thresholds that are active, balance above 1 less below 0"
    yield Claim("Over-excitation is brittle", measure, change, high=0)


def _fig2(tables: Tables) -> Claims:
    axes, spreads = ("adapt_steps", "balance"), {}
    for variant, targets in _TARGETS.items():
        rows = select(tables["adaptation"], label=variant)
        left = np.abs(cube(rows, *axes, value="global_balance")[-1]).max(0)
        measure = "Largest final distance from 0"
        yield Claim(f"Every start ends balanced, {targets}", measure, left, high=0.1)
        scores = cube(rows, *axes)
        least = (scores[-1] - scores[0]).min(0)
        measure = "Smallest rise in capacity"
        yield Claim(f"Every start gains memory, {targets}", measure, least, low=0)
        spreads[variant] = cube(select(rows, balance=0.0), "adapt_steps", value="balance_spread")
    before, after = spreads["adapted"][[0, -1]]
    measure = "Deviation of local balance, after over before"
    yield Claim("A balanced start loses local imbalance", measure, after / before, high=1)
    ratio, measure = spreads["adapted-beta"][-1] / after, "Deviation, over one target's"
    yield Claim("Beta targets keep local imbalance", measure, ratio, low=1)


def _fig3(tables: Tables) -> Claims:
    rates, winners = tables["target-rate"], tables["winners"]
    peak = _best_at(select(rates, task="memory"), "target_rate")
    yield Claim("Memory peaks at target rate 0.5", "Best target rate", peak, 0.45, 0.55)
    for task in OTHER_TASKS:
        rate = preset(task, "adapted")["target_rate"]
        off, middle = (_values(rates, task=task, target_rate=r) for r in (rate, 0.5))
        statement = f"{TASK_TITLES[task]} prefers target rate {rate}"
        yield Claim(statement, "Gain over 0.5, %", gain(off, middle, task), low=0)
    for variant, targets in _TARGETS.items():
        for task, title in TASK_TITLES.items():
            statement = f"Adapting beats the search: {title}, {targets}"
            yield Claim(statement, "Gain, %", _gain_of(winners, task, variant), low=0)
    overall = np.mean([_gain_of(winners, task, "adapted") for task in TASKS], axis=0)
    yield Claim("Adapting gains nearly 100%", "Mean gain over tasks, %", overall, low=80)
    cost = np.mean([_gain_of(winners, t, "adapted-beta", over="adapted") for t in TASKS], axis=0)
    yield Claim("Beta targets cost a little", "Mean gain over one target, %", cost, -25, 0)


def _per_neuron(rows: Sequence[Row], label: str, value: str) -> np.ndarray:
    return cube(select(rows, label=label), "neuron", value=value)


def _neurons(rows: Sequence[Row]) -> Claims:
    offsets = {v: np.abs(_per_neuron(rows, v, "mean_rate") - 0.5) for v in ("untuned", *ADAPTED)}
    extreme = {label: 100 * (offset > 0.45).mean(0) for label, offset in offsets.items()}
    measure = "Neurons with mean rate outside 0.05 to 0.95, %"
    yield Claim("Untuned, many neurons are extreme", measure, extreme["untuned"], low=5)
    for variant, targets in _TARGETS.items():
        yield Claim(
            f"Adapting removes them, {targets}", "Extreme neurons left, %", extreme[variant], high=1
        )
    for value, name in (("entropy", "entropy"), ("readout_weight", "readout weights")):
        link = _rank_correlation(offsets["untuned"], _per_neuron(rows, "untuned", value))
        measure = "Rank correlation with distance from rate 0.5"
        yield Claim(f"Extreme neurons have low {name}", measure, link, high=0)


def _supp4(tables: Tables) -> Claims:
    rows = tables["neurons-lorenz"]
    yield from _neurons(rows)

    def excess(label: str, value: str) -> np.ndarray:
        size, fed = np.abs(_per_neuron(rows, label, value)), _per_neuron(rows, label, "gets_input")
        return np.average(size, 0, fed) - np.average(size, 0, 1 - fed)

    rate, imbalance = excess("untuned", "mean_rate"), excess("adapted", "local_balance")
    yield Claim("Untuned input neurons fire more", "Mean rate, less the others'", rate, low=0)
    measure = "Size of local balance, less the others'"
    yield Claim("Adapted input neurons are imbalanced", measure, imbalance, low=0)


def _fig5(tables: Tables) -> Claims:
    rows = tables["input-spread"]
    decades = np.log10(distinct(rows, "input_spread"))
    best, distances = {}, []
    for task, title in TASK_TITLES.items():
        fixed, adapted = (select(rows, task=task, label=v) for v in ("global", "adapted"))
        baseline, scores = cube(fixed, "input_spread"), cube(adapted, "input_spread")
        best[task] = np.log10(_best_at(fixed, "input_spread"))
        lead = direction(task) * (scores - baseline)
        distances.append(np.abs(decades[lead.argmax(0)] - best[task]))
        worst = lead.mean(1).argmin()
        measure = f"Gain where the lead is least (spread {10 ** decades[worst]:.3g}), %"
        samples = gain(scores[worst], baseline[worst], task)
        yield Claim(f"Adapting wins at every input spread: {title}", measure, samples, low=0)
    statement = "Lorenz needs about 100 times memory's spread"
    apart = best["lorenz"] - best["memory"]
    yield Claim(statement, "Decades between the best spreads", apart, 1.5, 2.5)
    measure = "Decades from that spread to the largest lead, mean over tasks"
    yield Claim("Gains peak near the best spread", measure, np.mean(distances, axis=0), high=1)


def _fig6(tables: Tables) -> Claims:
    rows, gains = tables["variants"], []
    for adapted, targets in _TARGETS.items():
        designed = adapted.replace("adapted", "designed")
        for task, title in TASK_TITLES.items():
            gains.append(_gain_of(rows, task, designed))
            statement = f"Design gains 15% or more: {title}, {targets}"
            yield Claim(statement, "Gain over globally tuned, %", gains[-1], low=15)
        level = np.mean([_gain_of(rows, task, designed, over=adapted) for task in TASKS], axis=0)
        measure = "Mean gain over adapted, %"
        yield Claim(f"Design matches adapting, {targets}", measure, level, -10, 10)
    yield Claim("Gains reach 130%", "The largest gain, %", max(gains, key=np.mean), low=130)


def _band(statement: str, rows: Sequence[Row]) -> Claim:
    task, balances = rows[0]["task"], np.array(distinct(rows, "balance"))
    best = direction(task) * (direction(task) * cube(rows, "balance", "threshold")).max(1)
    band, excited = best[(balances > -2) & (balances <= 0)].mean(0), best[balances > 0].mean(0)
    measure = "Gain of balance in (-2, 0] over above 0, each at its best threshold, %"
    return Claim(
        f"Slight inhibition beats excitation: {statement}",
        measure,
        gain(band, excited, task),
        low=0,
    )


def _supp1(tables: Tables) -> Claims:
    yield _band("by strength, 50% inhibitory", tables["map-half"])
    for ratio in (4, 1):
        rows = with_balance(tables[f"map-fraction-{ratio}"])
        yield _band(f"by fraction, strengths 1:{ratio}", rows)


def _supp2(tables: Tables) -> Claims:
    for task in OTHER_TASKS:
        yield _band(TASK_TITLES[task], tables[f"map-{task}"])


def _supp3(tables: Tables) -> Claims:
    shuffled, dale = (
        cube(tables[f"map-{n}"], "balance", "threshold") for n in ("shuffled", "memory")
    )
    for name, reduce in (("mean", np.mean), ("best", np.max)):
        change = gain(reduce(shuffled, axis=(0, 1)), reduce(dale, axis=(0, 1)), "memory")
        measure = f"Gain in the map's {name} capacity, %"
        yield Claim("Shuffling away Dale's law changes little", measure, change, -10, 10)


def _sampling(tables: Tables) -> Claims:
    for variant in ("adapted", "designed"):
        samples = _gain_of(tables["fine-sampling"], "mackey-glass", variant)
        statement = f"{variant.capitalize()} gains 15% or more on Mackey-Glass sampled every 0.1"
        yield Claim(statement, "Gain over globally tuned, %", samples, low=15)


CLAIMS: dict[str, Callable[[Tables], Claims]] = {
    "fig1": _fig1,
    "fig2": _fig2,
    "fig3": _fig3,
    "fig4": lambda tables: _neurons(tables["neurons-memory"]),
    "fig5": _fig5,
    "fig6": _fig6,
    "supp1": _supp1,
    "supp2": _supp2,
    "supp3": _supp3,
    "supp4": _supp4,
    "sampling": _sampling,
}
