"""The recipes of docs/guides/migrating.md, taken from the page itself, against ReservoirPy.

Its equations are written out here and its scores recorded, so only the tests that confirm those
need it. Run as a script with the folder of Japanese Vowels, this prints the manual's table.
"""

import functools
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_eirc import (
    EIReservoirLayer,
    ReservoirClassifier,
    ReservoirComputer,
    RidgeReadout,
    auto_fit,
)
from torch_eirc.data import make_task

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROOT = Path(__file__).parents[2]
GENERATOR = np.random.default_rng(0)
W, W_IN = GENERATOR.normal(0, 0.15, (20, 20)), GENERATOR.normal(0, 1, (20, 1))
X = GENERATOR.uniform(-1, 1, (120, 1))
Y = X * np.roll(X, 1)
RECORDED = {"sine": 0.00187, "mackey-glass": 0.0021, "tones": 0.083}  # medians over seeds 0 to 4


@functools.cache
def guide():
    page, names = (ROOT / "docs/guides/migrating.md").read_text("utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        exec(block, names)
    return names


def their_results():
    """States, the outputs of a run that follows a fit, and the weights of an online fit."""
    states = [np.zeros(20)]
    for x in X:
        states.append(np.tanh(W @ states[-1] + W_IN @ x))
    states = np.array(states[1:])
    seen, wanted = states[10:80], Y[10:80]
    centred = seen - seen.mean(0)
    weight = np.linalg.solve(centred.T @ centred + 0.01 * np.eye(20), centred.T @ wanted)
    outputs = (states[80:] - seen.mean(0)) @ weight + wanted.mean(0)
    online = np.linalg.solve(states.T @ states + 0.01 * np.eye(20), states.T @ Y)
    return states, outputs, online


def test_the_written_equations_are_reservoirpys():
    nodes = pytest.importorskip("reservoirpy.nodes")
    states, outputs, online = their_results()
    np.testing.assert_allclose(nodes.Reservoir(W=W, Win=W_IN).run(X), states, atol=1e-12)
    model = nodes.Reservoir(W=W, Win=W_IN) >> nodes.Ridge(0.01)
    np.testing.assert_allclose(model.fit(X[:80], Y[:80], warmup=10).run(X[80:]), outputs, atol=1e-9)
    learner = nodes.RLS(0.01, fit_bias=False)
    learner.partial_fit(states, Y)
    np.testing.assert_allclose(learner.Wout, online, atol=1e-8)


def test_the_same_weights_give_the_same_states_fit_and_continuation():
    states, outputs, online = their_results()
    layer = guide()["same_weights"](W, W_IN)
    np.testing.assert_allclose(2 * layer(torch.from_numpy(X))[0] - 1, states, atol=1e-12)
    model = ReservoirComputer(layer, RidgeReadout(20, 1, 0.01 / 4).double())
    model.fit(X[:80], Y[:80], washout=10)
    np.testing.assert_allclose(model.predict(X[80:], model.last_state), outputs, atol=1e-9)

    model.readout.reset()
    state = layer(torch.from_numpy(X[:10]))[1]
    for piece in np.split(np.arange(10, 80), 7):
        state = model.partial_fit(X[piece], Y[piece], state)[1]
    np.testing.assert_allclose(model.predict(X[80:], state), outputs, atol=1e-9)

    # Their online rule is exact only without a bias, which needs features centred like theirs.
    readout = RidgeReadout(20, 1, 0.01 / 4, bias=False).double()
    for piece in np.split(np.arange(120), 6):
        readout.update(states[piece] / 2, Y[piece])
    np.testing.assert_allclose(readout.solve().weight.T / 2, online, atol=1e-9)


@pytest.mark.parametrize(("lr", "sr"), [(0.1, 0.9), (0.5, 0.9), (1.0, 0.5)])
def test_the_radius_recipe_leaves_the_links_their_share(lr, sr):
    layer = guide()["translated"](X - X.mean(), 200, lr, sr)
    links = np.linalg.eigvals(layer.weight_matrix() * layer.steepness / 4)
    # Theirs is lr * sr. The largest eigenvalue need not be the real one that adds to the leak.
    assert lr * sr * 0.99 < np.abs(links).max() < lr * sr * 1.25


def test_a_radius_that_the_leak_uses_up_gets_the_equivalent():
    layer = EIReservoirLayer(1, 100, leak=0.9, seed=0)
    with pytest.raises(ValueError, match=r"includes the leak.*= 0\.95$"):
        layer.design(0.0, spectral_radius=0.5)
    with pytest.warns(UserWarning, match=r"almost no part.*= 0\.99$"):
        layer.design(0.0, spectral_radius=0.9)


def test_a_strong_input_is_named_and_the_advice_works():
    options = {"leak": 0.9, "seed": 0}
    with pytest.raises(ValueError, match="lower input_spread to") as caught:
        EIReservoirLayer(12, 200, input_spread=2, **options).design(1.0, 0.99)
    share = float(re.search(r"input_spread to (\S+)", str(caught.value))[1])
    layer = EIReservoirLayer(12, 200, input_spread=2 * share, **options)
    assert layer.design(1.0, 0.99).spectral_radius == pytest.approx(0.99, rel=0.01)


def series_of(task):
    """A series, the steps to fit, and ReservoirPy's warmup, lr, sr and ridge for it."""
    if task == "sine":
        return np.sin(np.linspace(0, 6 * np.pi, 100))[:, None], 50, 10, 0.5, 0.9, 1e-7
    return (
        make_task("mackey-glass", train_steps=2000).train.inputs.numpy(),
        1600,
        100,
        0.3,
        1.25,
        1e-5,
    )


def next_step_error(task, how, seed):
    series, end, washout, lr, sr, ridge = series_of(task)
    inputs, targets, later = series[:end], series[1 : end + 1], series[end:-1]
    if how == "ReservoirPy":
        from reservoirpy.nodes import Reservoir, Ridge

        model = Reservoir(100, lr=lr, sr=sr, seed=seed) >> Ridge(ridge)
        outputs = model.fit(inputs, targets, warmup=washout).run(later)
    else:
        if how == "auto_fit":
            model = auto_fit(inputs, targets, hidden_size=100, seed=seed)
        else:
            layer = guide()["translated"](inputs, 100, lr, min(sr, 0.95), seed)
            model = ReservoirComputer(layer, RidgeReadout(100, 1, "auto").double())
            model.fit(inputs, targets, washout)
        outputs = model.predict(later, model.last_state).numpy()
    return np.sqrt(np.square(outputs - series[end + 1 :]).mean())


def tones():
    """Noisy chords of three kinds, in four channels: sequences and labels to fit, and to test."""
    generator, labels = np.random.default_rng(1), np.arange(240) % 3
    pitches = generator.uniform(0.1, 0.5, (3, 4))
    steps = [np.arange(length)[:, None] for length in generator.integers(10, 30, 240)]
    chords = [np.sin(t * pitches[label]) for t, label in zip(steps, labels, strict=True)]
    noisy = [chord + generator.normal(0, 0.5, chord.shape) for chord in chords]
    return noisy[:120], labels[:120], noisy[120:], labels[120:]


def mistakes(data, how, seed, units=500):
    """The share of wrong labels from each sequence's last state."""
    inputs, labels, later, truth = data
    if how == "ReservoirPy":
        from reservoirpy.nodes import Reservoir, Ridge

        reservoir = Reservoir(units, sr=0.9, lr=0.1, seed=seed)
        reservoir.initialize(inputs[0])
        ends = []
        for sequence in inputs + later:
            reservoir.reset()
            ends.append(reservoir.run(sequence)[-1])
        seen, unseen = np.split(np.array(ends), [len(inputs)])
        found = Ridge(1e-6).fit(seen, np.eye(max(labels) + 1)[labels]).run(unseen).argmax(1)
    else:
        layer = guide()["translated"](np.concatenate(inputs), units, 0.1, 0.9, seed)
        readout = RidgeReadout(units, int(max(labels)) + 1, "auto").double()
        found = ReservoirClassifier(layer, readout, "last").fit(inputs, labels).predict(later)
    return np.mean(np.asarray(found) != truth)


def median_score(task, how, seeds=5):
    if task == "tones":
        return np.median([mistakes(tones(), how, seed, 100) for seed in range(seeds)])
    return np.median([next_step_error(task, how, seed) for seed in range(seeds)])


@pytest.mark.parametrize("task", RECORDED)
def test_the_recorded_scores_are_reservoirpys(task):
    pytest.importorskip("reservoirpy")
    assert median_score(task, "ReservoirPy") == pytest.approx(RECORDED[task], rel=0.05)


@pytest.mark.parametrize(
    ("task", "how"), [("sine", "auto_fit"), ("mackey-glass", "translated"), ("tones", "translated")]
)
def test_the_introductory_tasks_come_out_at_least_as_well(task, how):
    assert median_score(task, how) <= RECORDED[task]


def vowels(folder):
    sys.path.insert(0, str(ROOT / "examples" / "benchmarks"))
    from vowels import load

    for name in ("ae.train", "ae.test"):
        padded, labels, lengths = load(folder / name)
        yield [x[:n].double().numpy() for x, n in zip(padded, lengths, strict=True)]
        yield labels.numpy()


if __name__ == "__main__":
    for task in ("sine", "mackey-glass"):
        ways = ("ReservoirPy", "translated", "auto_fit")
        print(task, {how: f"{median_score(task, how, 20):.2g}" for how in ways})
    speech = list(vowels(Path(sys.argv[1])))
    for how in ("ReservoirPy", "translated"):
        print("vowels", how, f"{1 - np.median([mistakes(speech, how, s) for s in range(20)]):.1%}")
