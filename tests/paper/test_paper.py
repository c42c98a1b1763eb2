import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from torch_eirc import EIReservoirLayer
from torch_eirc.cli import main
from torch_eirc.experiments import (
    _sweep,
    balance_by_fraction,
    compare,
    preset,
    reproduce,
    summarize,
    sweep,
)
from torch_eirc.experiments._evaluate import Outcome
from torch_eirc.paper import _studies
from torch_eirc.paper._verdicts import Claim, gain

SHORT = {"adapt_steps": 1000, "washout": 200, "train_steps": 3000, "test_steps": 1000}


def test_regimes_and_memory_follow_balance_as_in_an_independent_implementation():
    grid = {**preset("memory", "global"), "balance": [-3.0, -2.0, -1.0, 0.0, 0.75], **SHORT}
    rows = sweep(grid, seeds=3, progress=False)
    rate, correlation, memory = (
        [group["mean"] for group in summarize(rows, "balance", value)]
        for value in ("mean_rate", "mean_correlation", "score")
    )
    assert rate[:4] == pytest.approx([0.24, 0.24, 0.27, 0.51], abs=0.07)
    assert correlation[:2] == pytest.approx([0.99, 0.95], abs=0.03) and correlation[3] < 0.2
    assert memory[0] < memory[1] < memory[2] > memory[3] > memory[4]
    regimes = [row["regime"] for row in rows[:5]]
    assert regimes == ["synchronized", "synchronized", "active", "active", "saturated"]


def test_tuning_raises_memory_capacity_and_design_matches_adaptation():
    means = {c["variant"]: c["mean"] for c in compare("memory", 2, progress=False, **SHORT)}
    assert means["adapted"] > means["adapted-beta"] > 1.2 * means["global"]
    assert means["designed"] == pytest.approx(means["adapted"], rel=0.1)
    assert means["designed-beta"] == pytest.approx(means["adapted-beta"], rel=0.1)


@pytest.mark.parametrize(("balance", "ratio"), [(-3, 4), (0, 4), (1, 4), (-1.5, 1), (1.5, 1)])
def test_balance_by_fraction_reaches_the_balance_with_fixed_strengths(balance, ratio):
    layer = EIReservoirLayer(1, 1000, seed=0, **balance_by_fraction(balance, ratio))
    weights = layer.weight_matrix()
    strength = (1 + ratio) / (50 * ratio)
    assert weights.sum(1).mean().item() == pytest.approx(balance, abs=0.06)
    assert weights[weights > 0].mean().item() == pytest.approx(strength, rel=0.02)
    assert weights[weights < 0].mean().item() == pytest.approx(-ratio * strength, rel=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: preset("chess", "global"), "task must be"),
        (lambda: preset("memory", "best"), "variant must be"),
        (lambda: balance_by_fraction(1.5), r"\(-5, 1.25\]"),
        (lambda: compare([]), "tasks is empty"),
        (lambda: compare(hidden_size=[10, 20]), "single value"),
        (lambda: reproduce("fig9", "unused"), "study must be"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_compare_prints_the_same_numbers_as_a_table_and_as_json(capsys):
    command = ["compare", "--task", "narma10", "lorenz", "--seeds", "2", "--hidden-size", "16"]
    assert main([*command, "--json"]) == 0
    cells = json.loads(capsys.readouterr().out)["results"]
    assert [cell["task"] for cell in cells] == 5 * ["narma10"] + 5 * ["lorenz"]
    assert main(command) == 0
    heading, _, *lines = capsys.readouterr().out.splitlines()
    assert heading.split() == ["NARMA-10", "Lorenz"] and lines[3].startswith("Designed, one")
    for line, cell in zip(lines[:5], cells[:5], strict=True):
        assert f"{np.mean(cell['scores']):.4f} ({stats.sem(cell['scores']):.4f})" in line


def test_compare_points_out_a_seed_that_swamps_the_mean(capsys, monkeypatch):
    scores = iter([0.01, 0.02, 90.0] + 12 * [0.01])
    row = {"metric": "rmse", "outlasted": None}
    monkeypatch.setattr(Outcome, "score", lambda _: {**row, "score": next(scores)})
    assert main(["compare", "--task", "narma10", "--seeds", "3", "--hidden-size", "4"]) == 0
    output = capsys.readouterr().out
    assert "30.0100" in output and output.count("median") == 1
    assert "Globally tuned: the median is 0.0200; 1 of 3 seeds" in output


def test_compare_runs_outside_the_checkout_without_the_heavy_packages(tmp_path):
    code = """
import sys
sys.modules.update(dict.fromkeys(["pandas", "matplotlib", "lightning", "torchmetrics"]))
from torch_eirc.cli import main
sys.exit(main("compare --task memory --seeds 1 --hidden-size 10 --json".split()))
"""
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, timeout=600)
    assert [cell["standard_error"] for cell in json.loads(output)["results"]] == 5 * [None]


@pytest.mark.parametrize("option", [["--seeds", "0"], ["--device", "abacus"]])
def test_compare_reports_a_mistake_in_one_line(capsys, option):
    assert main(["compare", *option]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert option[0][2:] in line


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("studies")
    assert main(["reproduce", "--tiny", "--out", str(out)]) == 0
    return out


@pytest.mark.parametrize("study", _studies.STUDIES)
def test_each_study_gives_a_figure_and_verdicts_and_is_not_recomputed(folder, study, monkeypatch):
    for module in (_sweep, _studies):
        monkeypatch.setattr(module, "evaluate", lambda *_: pytest.fail("recomputed"))
    tables = reproduce(study, folder, "tiny")
    claims, page = tables.pop("claims"), (folder / "claims.md").read_text(encoding="utf-8")
    assert (folder / f"{study}.png").read_bytes().startswith(b"\x89PNG")
    assert claims and all(f"| {study} | {claim['claim']} |" in page for claim in claims)
    assert all(claim["seeds"] == 2 for claim in claims)
    for name, rows in tables.items():
        assert (folder / "data" / f"{name}.csv").read_text().count("\n") == 1 + len(rows)


def test_the_search_picks_the_best_candidate_and_scores_it_on_fresh_seeds(folder):
    tables = reproduce("fig3", folder, "tiny")
    for task, pick in (("memory", max), ("narma10", min)):
        searched = tables[f"search-{task}"]
        best = pick(summarize(searched, ["balance", "threshold"]), key=lambda cell: cell["mean"])
        winners = [r for r in tables["winners"] if (r["task"], r["label"]) == (task, "global")]
        found = {(row["balance"], row["threshold"]) for row in winners}
        assert found == {(best["balance"], best["threshold"])}
        assert not {row["seed"] for row in winners} & {row["seed"] for row in searched}


def test_a_folder_of_another_scale_is_refused(folder, capsys):
    assert main(["reproduce", "fig4", "--out", str(folder)]) == 1
    assert "scale 'tiny'" in capsys.readouterr().err


def test_a_seed_count_replaces_the_scales_own(folder, tmp_path, capsys):
    options = ["reproduce", "supp3", "--tiny", "--no-plots", "--seeds"]
    assert main([*options, "3", "--out", str(tmp_path)]) == 0
    more, fewer = reproduce("supp3", tmp_path, "tiny", seeds=3), reproduce("supp3", folder, "tiny")
    assert [claim["seeds"] for claim in more["claims"]] == [3, 3]
    scores = [[row["score"] for row in tables["map-memory"]] for tables in (more, fewer)]
    assert scores[0][: len(scores[1])] == pytest.approx(scores[1])
    assert main([*options, "4", "--out", str(tmp_path)]) == 1
    assert "3 seeds for bars" in capsys.readouterr().err
    assert main([*options, "1", "--out", str(tmp_path)]) == 1
    assert "seeds: expected a whole number of at least 2" in capsys.readouterr().err


def test_a_verdict_needs_the_whole_confidence_interval():
    samples = np.array([1.0, 2.0, 3.0, 2.5])
    low, high = stats.ttest_1samp(samples, 0).confidence_interval()
    cases = {low - 0.01: "holds", low + 0.01: "unclear", high + 0.01: "fails"}
    for bound, verdict in cases.items():
        assert Claim("", "", samples, low=bound).judge()["verdict"] == verdict
        assert Claim("", "", -samples, high=-bound).judge()["verdict"] == verdict


def test_a_gain_and_its_error_match_the_bootstrap():
    rng = np.random.default_rng(0)
    baseline = rng.normal(20, 3, 200)
    scores = 1.2 * baseline + rng.normal(10, 2, 200)
    draws = rng.integers(200, size=(4000, 200))
    resampled = 100 * (scores[draws].mean(1) / baseline[draws].mean(1) - 1)
    gains = gain(scores, baseline, "memory")
    assert gains.mean() == pytest.approx(100 * (scores.mean() / baseline.mean() - 1))
    assert stats.sem(gains) == pytest.approx(resampled.std(), rel=0.05)
    assert gain(scores, baseline, "narma10") == pytest.approx(-gains)
