import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from torch_eirc.data import TASK_NAMES, _systems, make_task

SMALL = {
    "adapt_steps": 300,
    "washout": 20,
    "train_steps": 400,
    "validation_steps": 200,
    "test_steps": 250,
}


def splits(task):
    return [task.adapt, task.train, task.validation, task.test]


def test_lorenz_matches_an_adaptive_integrator():
    def slope(_, state):
        x, y, z = state
        return [10 * (y - x), -x * z + 28 * x - y, x * y - 8 / 3 * z]

    times = 0.02 * np.arange(100)
    exact = solve_ivp(slope, (0, 2), [-5, -7, 20], "DOP853", times, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(_systems.lorenz(-5.0, -7.0, 20.0, 100, 2), exact.y[0], atol=1e-3)


@pytest.mark.parametrize("stride", [1, 10])
def test_mackey_glass_matches_the_method_of_steps(stride):
    past, value, expected = (lambda t: [1.2]), 1.2, []
    for start in range(0, 170, 17):

        def slope(t, x, past=past):
            delayed = past(t - 17)[0]
            return 0.2 * delayed / (1 + delayed**10) - 0.1 * x

        span = (start, start + 17)
        piece = solve_ivp(slope, span, [value], "DOP853", dense_output=True, rtol=1e-12, atol=1e-12)
        past, value = piece.sol, piece.y[0, -1]
        expected.extend(past(start + 0.1 * np.arange(0, 170, stride))[0])
    series = _systems.mackey_glass(1.2, len(expected), stride)
    np.testing.assert_allclose(series, expected, atol=1e-7)


@pytest.mark.parametrize(("interval", "delay"), [(None, 17), (0.1, 170)])
def test_the_mackey_glass_task_obeys_its_equation_in_its_own_units(interval, delay):
    task = make_task("mackey-glass", sample_interval=interval, **SMALL)
    x = task.offset + task.scale * task.train.inputs[:, 0].numpy()
    slope = np.gradient(x, task.dt)[delay:-1]
    delayed = x[: -delay - 1]
    expected = 0.2 * delayed / (1 + delayed**10) - 0.1 * x[delay:-1]
    np.testing.assert_allclose(slope, expected, atol=5e-3 * task.dt**2)


def test_narma_stays_bounded_and_obeys_its_recurrence_where_a_plain_draw_diverges():
    steps = 2_000_000
    plain = np.random.default_rng(0).uniform(0, 0.5, steps)
    assert _systems._run_narma10(plain, np.zeros(steps + 1), 0) >= 0
    split = make_task("narma10", train_steps=steps).train
    u, y = (values[:, 0].numpy() for values in split)
    recent = np.convolve(y, np.ones(10), "valid")[:-1]
    expected = 0.3 * y[9:-1] + 0.05 * y[9:-1] * recent + 1.5 * u[1:-9] * u[10:] + 0.1
    np.testing.assert_allclose(y[10:], expected, atol=1e-12)
    assert y.max() < 2
    assert 0 <= u.min() < u.max() <= 0.5
    assert u.mean() == pytest.approx(0.25, abs=1e-3)


def test_memory_targets_are_delays_from_one():
    inputs, targets = make_task("memory", max_delay=7, **SMALL).test
    assert targets.shape == (270, 7)
    for delay in range(1, 8):
        assert torch.equal(targets[delay:, delay - 1], inputs[:-delay, 0])


@pytest.mark.parametrize("name", TASK_NAMES)
def test_a_seed_fixes_the_data_and_every_split_differs(name):
    generator_state = torch.get_rng_state()
    first, again, other = (make_task(name, seed, **SMALL) for seed in (1, 1, 2))
    assert torch.equal(generator_state, torch.get_rng_state())
    assert [len(split.inputs) for split in splits(first)] == [300, 420, 220, 270]
    for a, b in zip(splits(first), splits(again), strict=True):
        assert a.inputs.dtype == a.targets.dtype == torch.float64
        assert torch.equal(a.inputs, b.inputs)
        assert torch.equal(a.targets, b.targets)
    values = torch.cat([split.inputs for split in splits(first) + splits(other)])
    assert len(values.unique()) >= len(values) - 2  # both training splits reach 0 and 1


@pytest.mark.parametrize("name", TASK_NAMES)
def test_unused_splits_can_be_empty_without_changing_the_rest(name):
    full = make_task(name, **SMALL)
    lean = make_task(name, **SMALL | {"adapt_steps": 0, "validation_steps": 0})
    assert len(lean.adapt.inputs) == len(lean.adapt.targets) == 0
    assert torch.equal(full.test.inputs, lean.test.inputs)


@pytest.mark.parametrize("name", ["mackey-glass", "lorenz"])
def test_scaling_comes_from_the_training_split_alone(name):
    task = make_task(name, **SMALL | {"train_steps": 30, "test_steps": 5000})
    seen = torch.cat([task.train.inputs, task.train.targets])
    assert (seen.min(), seen.max()) == (0, 1)
    assert task.test.inputs.min() < 0 or task.test.inputs.max() > 1
    assert torch.equal(task.test.inputs[1:], task.test.targets[:-1])


def test_forecasts_start_after_the_washout_and_fit_in_the_split():
    glass, lorenz = make_task("mackey-glass"), make_task("lorenz")
    assert (glass.dt, glass.horizon, lorenz.dt, lorenz.horizon) == (1.0, 2500, 0.02, 600)
    assert glass.forecast_starts(glass.test) == [500, 1500, 2500]
    assert lorenz.forecast_starts(lorenz.test) == [500, 1500, 2500, 3500, 4500]
    short = make_task("lorenz", **SMALL)
    assert (short.horizon, short.forecast_starts(short.validation)) == (200, [20])
    with pytest.raises(ValueError, match="open loop"):
        make_task("memory", **SMALL).forecast_starts(short.test)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("narma", {}, "choose from memory, narma10"),
        ("memory", {"train_steps": 0}, "train_steps"),
        ("memory", {"washout": 2.5}, "washout"),
        ("memory", {"seed": -1}, "seed"),
        ("narma10", {"horizon": 5}, "not to narma10"),
        ("lorenz", {"washout": 0}, "washout"),
        ("lorenz", {"horizon": 6000}, "does not fit in 5000"),
        ("lorenz", {"sample_interval": 0.015}, "multiple of"),
        ("mackey-glass", {"sample_interval": float("nan")}, "multiple of"),
    ],
)
def test_bad_settings_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        make_task(name, **options)
