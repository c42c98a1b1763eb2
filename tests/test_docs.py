"""The manual's Python blocks run and do what it says, and its links and reference are whole."""

import html
import importlib
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
PACKAGES = ["data", "metrics", "diagnostics", "experiments", "plots", "estimators", "dynamics"]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def readme(readout, layer, encoder, x, y, simulated, position, **_):
    assert (readout(layer(encoder(x))[0]) - y).square().mean() < 0.1
    assert (simulated[:, 0] - position[3900:]).abs().max() < 0.5


def first_tutorial(curves, mean_rates, recall, reservoir, designed, scores, task, **_):
    before, after = curves[0].sum(), curves[-1].sum()
    assert after > 2 * before
    assert mean_rates[0].std() > 0.2 and (mean_rates[-1] - 0.5).abs().max() < 0.02
    others = [reservoir(-3.0), reservoir(0.8)]
    for layer in others:
        layer.adapt(task.adapt.inputs)
    capacities = [recall(layer).sum().item() for layer in (*others, designed)] + [*scores.values()]
    assert capacities == pytest.approx([after.item()] * 4, rel=0.05)


def second_tutorial(before, after, **_):
    assert after[2] > 0.9 and all(np.greater(after, before))


def third_tutorial(plain_error, test_error, encoder, errors, **_):
    assert plain_error > 0.8 and test_error < 0.03
    weights = encoder.weight[0].detach() / encoder.weight[0, 3].item()
    assert weights.tolist() == pytest.approx([0, 0, 0, 1, 0, 0, 0, 0, -2, 0, 0, 0], abs=0.1)
    symmetric = errors.view(5, 5, 2)[..., -1, :]
    assert ((symmetric - 0.5).abs() < 0.1).all()


def fourth_tutorial(simulated, position, future, truth, **_):
    assert np.std(simulated[:, 0].numpy() - position[3700:]) < 0.01  # the noise is 0.005
    error = np.std(future.numpy() - truth, 1) / truth.std()
    assert error[:100].max() < 0.1 and error[-1] > 0.3
    assert future[-50:].std() == pytest.approx(truth[-50:].std(), rel=0.15)


# What the prose claims, checked on the variables that the page leaves behind.
CLAIMS = {
    "README.md": readme,
    "docs/tutorials/reservoir.md": first_tutorial,
    "docs/tutorials/lstm.md": second_tutorial,
    "docs/tutorials/encoder.md": third_tutorial,
    "docs/tutorials/dynamics.md": fourth_tutorial,
}


def run(page):
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{name_of(page)}, block {number}", "exec"), namespace)
    return namespace


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    yield tmp_path
    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and name_of(page) not in CLAIMS], ids=name_of
)
def test_python_blocks_run_in_order(page, scratch):
    run(page)


@pytest.mark.parametrize("name", CLAIMS)
def test_a_page_does_what_it_says_and_draws_its_own_pictures(name, scratch):
    CLAIMS[name](**run(ROOT / name))
    shown = re.findall(r"\]\(figures/(.*?)\)", (ROOT / name).read_text("utf-8"))
    assert {path.name for path in scratch.glob("*.png")} == set(shown)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve_on_a_code_host(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], path


def test_the_reference_has_every_public_name_once():
    text = "\n".join(page.read_text("utf-8") for page in DOCS.glob("reference/*.md"))
    listed = re.findall(r"^::: torch_eirc\.(?:\w+\.)?(\w+)$", text, re.MULTILINE)
    modules = map(importlib.import_module, ["torch_eirc", *(f"torch_eirc.{p}" for p in PACKAGES)])
    public = {name for module in modules for name in module.__all__} - set(PACKAGES)
    assert sorted(listed) == sorted(public)


def test_docstrings_become_markdown():
    pytest.importorskip("griffe")
    as_markdown = runpy.run_path(str(ROOT / "scripts/site_docstrings.py"))["as_markdown"]
    docstring = "Of :math:`V`:\n\n.. math::\n    a, \\\\\n    b\n\nThen.\n\n>>> 1\n1"
    expected = "Of $V$:\n\n$$\na,\n$$\n\n$$\nb\n$$\n\nThen.\n\nExamples:\n    >>> 1\n    1"
    assert as_markdown(docstring) == expected


def test_the_site_draws_every_formula():
    for module in ("mkdocs", "latex2mathml", "pymdownx"):
        pytest.importorskip(module)
    from markdown import markdown

    hooks = runpy.run_path(str(ROOT / "scripts/site_hooks.py"))
    options = {"pymdownx.arithmatex": {"generic": True}}
    page = markdown("If $a < b$:\n\n$$\nx^2\n$$", extensions=[*options], extension_configs=options)
    formulas = re.findall(r'display="(\w+)">(.*?)</math>', hooks["on_page_content"](page))
    shown = [(kind, html.unescape(re.sub("<.*?>", "", body))) for kind, body in formulas]
    assert shown == [("inline", "a<b"), ("block", "x2")]
