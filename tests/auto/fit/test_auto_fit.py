"""What `auto_fit` chooses, and how well that does on series with a known answer."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import odeint
from torch.nn.utils.rnn import pack_sequence

from torch_eirc import auto_fit
from torch_eirc.auto.fit import _search
from torch_eirc.auto.fit._candidates import Settings, build_layer


def fit(inputs, targets=None, hidden_size=40, seed=0, **options):
    return auto_fit(inputs, targets, hidden_size=hidden_size, seed=seed, **options)


def wave(steps, period=12.3, phase=0.0):
    return np.sin(2 * np.pi * np.arange(steps) / period + phase)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def rms(error):
    return float(np.sqrt(np.mean(np.square(np.asarray(error)))))


def test_forecasts_a_chaotic_map_far_past_one_step():
    series = [0.1, 0.1]
    for _ in range(900):
        series.append(1 - 1.4 * series[-1] ** 2 + 0.3 * series[-2])
    series = np.array(series)
    model = fit(series[100:800], hidden_size=100)
    for start in (800, 830, 860):
        assert rms(model.forecast(series[:start], 15)[:, 0].numpy() - series[start:][:15]) < 0.01
    assert model.forecast(series, 2000).abs().max() < 1.4
    assert model.report.validation_horizon > 1


def test_noise_keeps_an_exact_fit_on_a_thin_attractor():
    def rossler(v, _):
        return -v[1] - v[2], v[0] + 0.2 * v[1], 0.2 + v[2] * (v[0] - 5.7)

    series = odeint(rossler, [1, 1, 0], 0.25 * np.arange(2400), rtol=1e-9, atol=1e-9)[300:]
    model = fit(series[:2000], hidden_size=150)
    assert model.report.noise > 0
    assert rms(model.forecast(series[:2000], 100).numpy() - series[2000:]) < 0.5


def test_recalls_as_many_delays_as_it_has_room_for():
    signal = noise(1500)
    delayed = np.column_stack([np.roll(signal, delay) for delay in range(1, 51)])
    model = fit(signal[:1000], delayed[:1000], hidden_size=60)
    assert rms(model(signal)[0][1000:].numpy() - delayed[1000:]) < 0.05
    assert (model.report.wiring, model.report.validation_horizon) == ("ring", 0)


def test_continues_a_short_noisy_season_on_a_trend():
    clean = 300 + 0.2 * np.arange(174) + 3 * wave(174, 12)
    series = clean + 0.3 * noise(174)
    model = fit(series[:150], hidden_size=500)
    assert model.report.differenced == (0,)
    assert rms(model.forecast(series[:150], 24)[:, 0].numpy() - clean[150:]) < 0.7


def test_does_not_learn_noise_and_reports_so():
    series = noise(900)
    model = fit(series[:300], hidden_size=200)
    assert rms(model(series)[0][300:-1, 0].numpy() - series[301:]) < 1.05 * rms(series[301:])
    assert 0.9 < model.report.validation_error < 1.1


def test_a_random_walk_gets_about_persistence():
    series = noise(700).cumsum()
    outputs = fit(series[:300])(series)[0][300:-1, 0].numpy()
    assert rms(outputs - series[301:]) < 1.05 * rms(np.diff(series[300:]))


def test_given_targets_follow_a_trend_out_of_the_fitted_range():
    series = 0.1 * np.arange(406) + wave(406) + 0.02 * noise(406)
    outputs = fit(series[:200], 3 * series[6:206] + 7)(series[:400])[0][200:, 0].numpy()
    assert rms(outputs - (3 * series[206:] + 7)) < 1


@pytest.mark.parametrize("scale", [1e-200, 3.0, 1e200])
def test_units_do_not_matter(scale):
    series = wave(150) + 0.1 * noise(150)
    expected = fit(series).forecast(series, 10)
    other = scale * (series + 1e4)
    torch.testing.assert_close(
        fit(other).forecast(other, 10) / scale - 1e4, expected, atol=1e-4, rtol=0
    )


def test_constant_channels_stay_constant_and_are_ignored():
    series = np.column_stack([np.full(170, 0.1), 1e6 * wave(170), np.zeros(170)])
    model = fit(series[:150])
    forecast = model.forecast(series[:150], 20).numpy()
    assert model.report.constant == (0, 2)
    np.testing.assert_array_equal(forecast[:, [0, 2]], series[150:, [0, 2]])
    assert rms(forecast[:, 1] - series[150:, 1]) < 1e3
    torch.testing.assert_close(model(series + np.array([5, 0, 5]))[0], model(series)[0])


@pytest.mark.parametrize("slope", [0, 3])
def test_a_straight_line_of_integers_continues(slope):
    line = 7 + slope * np.arange(60)
    np.testing.assert_allclose(fit(line[:40]).forecast(line[:40], 20)[:, 0], line[40:], rtol=1e-9)


def test_many_sequences_in_any_form_give_the_same_model():
    parts = [torch.tensor(wave(n, phase=n)).unsqueeze(1) for n in (90, 3, 1, 120, 90)]
    truth = wave(70, phase=1.0)
    forecast = fit(parts).forecast(truth[:50], 20)
    assert rms(forecast[:, 0].numpy() - truth[50:]) < 0.01
    packed = pack_sequence(parts, enforce_sorted=False)
    assert torch.equal(fit(packed).forecast(truth[:50], 20), forecast)


def test_a_batch_takes_targets_without_a_channel_axis():
    inputs = noise(12, 30, 2)
    targets = inputs[..., 0] * inputs[..., 1]
    assert (
        rms(fit(inputs[:10], targets[:10])(inputs)[0][10:, 5:, 0].numpy() - targets[10:, 5:]) < 0.05
    )


def test_masked_targets_may_hold_anything():
    inputs, known = noise(200), noise(200, seed=1) > -0.5
    model = fit(inputs, np.where(known, 2 * inputs, np.nan), mask=known)
    assert rms(model(inputs)[0][:, 0].numpy() - 2 * inputs) < 1e-4
    assert model.readout.sample_count == known[model.report.washout :].sum()


def test_the_readout_uses_data_that_the_search_did_not(monkeypatch):
    monkeypatch.setattr(_search, "PILOT_ROWS", 100)
    monkeypatch.setattr(_search, "FINAL_ROWS", 150)
    inputs = noise(1000)
    targets = inputs + 0.3 * noise(1000, seed=1)
    model = fit(inputs, targets, hidden_size=10)
    outputs = model(inputs)[0]
    torch.testing.assert_close(model.fit(inputs, targets, model.report.washout)(inputs)[0], outputs)
    assert rms(outputs[:, 0].numpy() - inputs) < 0.06


def test_seeds_fix_the_result_on_any_number_of_threads(threads):
    series = wave(100) + 0.1 * noise(100)
    before, weights = torch.get_rng_state(), []
    for count in (1, 2):
        threads(count)
        weights.append(fit(series).readout.weight)
    assert torch.equal(*weights) and torch.equal(torch.get_rng_state(), before)
    drawn = []
    for seed in (5, 5, 6):
        torch.manual_seed(seed)
        drawn.append(fit(series, seed=None).readout.weight)
    assert torch.equal(drawn[0], drawn[1]) and not torch.equal(drawn[0], drawn[2])


@settings(max_examples=15)
@given(
    st.integers(18, 60), st.integers(1, 3), st.integers(2, 12), st.booleans(), st.integers(0, 99)
)
def test_any_small_problem_gives_a_finite_forecast(steps, channels, size, sparse, seed):
    series = noise(steps, channels, seed=seed)
    series = (series > 1.5).astype(float) if sparse else series.cumsum(0)
    with warnings.catch_warnings(action="error"):
        model = fit(series, hidden_size=size, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        assert model.forecast(series, 30).isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": np.r_[wave(30), np.nan, wave(30)]}, r"inputs: .*nan at position \[30"),
        ({"targets": np.r_[np.inf, wave(49)]}, "targets: expected finite"),
        ({"targets": wave(49)}, "targets: expected one row per step"),
        ({"inputs": wave(10)}, "at least 16 steps"),
        ({"inputs": wave(1)}, "at least 16 steps"),
        ({"inputs": noise(2, 500)}, "time before channels"),
        ({"inputs": []}, "inputs: expected at least one"),
        ({"inputs": np.zeros((50, 0))}, "at least one channel"),
        ({"inputs": ["a"] * 50}, "real numbers"),
        ({"inputs": [noise(50, 2), noise(50, 3)]}, r"inputs\[1\]"),
        ({"mask": np.zeros(50, bool)}, "at least 16 steps"),
        ({"hidden_size": 1}, "hidden_size"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"inputs": wave(50)} | arguments)


@pytest.mark.parametrize("wiring", ["random", "ring"])
@pytest.mark.parametrize("leak", [0.0, 0.6])
def test_reservoirs_obey_dale_and_rest_at_their_targets(wiring, leak):
    layer = build_layer(Settings(wiring, 0.9, leak, 0.3, 2.0), torch.tensor([False]), 80, 3)
    weight, rate = layer.weight_matrix(), layer.target_rate
    assert (weight[:, layer.excitatory] >= 0).all() and (weight[:, ~layer.excitatory] <= 0).all()
    torch.testing.assert_close(layer(torch.zeros(20, 1).double())[0][-1], rate)
    recurrent = weight * layer.steepness * rate * (1 - rate) / (1 - layer.leak).unsqueeze(1)
    assert torch.linalg.eigvals(recurrent).abs().max() == pytest.approx(0.9, abs=0.02)
