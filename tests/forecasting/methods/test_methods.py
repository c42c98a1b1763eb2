"""The parts of `forecast`, each against a plain calculation."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from torch_eirc.forecasting.evaluation._calibration import youth_factors
from torch_eirc.forecasting.evaluation._history import History
from torch_eirc.forecasting.methods import _structural
from torch_eirc.forecasting.methods._combination import (
    Method,
    combination_weights,
    combined,
    reservoir_methods,
    simple_methods,
)
from torch_eirc.forecasting.methods._direct import direct_forecasts
from torch_eirc.forecasting.methods._global import corrections
from torch_eirc.forecasting.methods._seasons import find_seasons, whole_periods
from torch_eirc.forecasting.methods._state_space import Bank, bank_for


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def structure_of(history):
    return _structural.fit_bank([history], lambda _: None)[0]


def covariance_of(model, steps):
    """That of a model's observations, from the definition of each part."""
    t = np.arange(steps)
    apart, earlier = np.abs(t[:, None] - t), np.minimum(t[:, None], t)
    start, step = model.start[:, 0], model.step[:, 0]
    summed = np.tril(np.ones((steps, steps)), -1)
    kept = model.drift_damping[0] ** t
    drifted = start[1] * kept**2 + step[1] * (np.cumsum(kept**2) - kept**2)
    growth = drifted[earlier] * kept[apart] + start[2] * model.slope_damping[0] ** apart
    total = start[0] + step[0] * earlier + summed @ growth @ summed.T
    total += start[3] * model.ar_damping[0] ** apart + model.noise[0] * np.eye(steps)
    for speed, size, change in zip(model.frequencies, start[4::2], step[4::2], strict=True):
        total += (size + change * earlier) * np.cos(speed * apart)
    return total


@pytest.mark.parametrize("number", [3, 77, 130, 201])
@pytest.mark.parametrize("gaps", [[], [1, 9, 10, 22]])
def test_a_filter_gives_the_conditional_mean_of_its_model(monkeypatch, number, gaps):
    bank = bank_for((4.0, 10.5))
    model = Bank(*(part[..., [number]] for part in bank[:6]), np.array([np.inf]), bank.frequencies)
    monkeypatch.setattr(_structural, "bank_for", lambda _: model)
    values = (noise(30).cumsum() + np.arange(30) % 4 - 5) / 20
    values[gaps] = np.nan
    structure = structure_of(History(values, (4.0, 10.5), 6))

    covariance = covariance_of(model, 36)
    for origin in (12, 29):
        seen = np.flatnonzero(~np.isnan(values[: origin + 1]))
        weights = np.linalg.solve(covariance[np.ix_(seen, seen)], values[seen] - values[0])
        expected = values[0] + covariance[origin + 1 : origin + 7, seen] @ weights
        np.testing.assert_allclose(structure.forecasts[origin], expected, atol=1e-5)


def test_direct_readouts_are_ridge_regressions_on_the_past():
    features, targets, ages = noise(60, 3), noise(60, 2, seed=1), np.arange(60)[::-1]
    fitted = np.arange(60) >= 5
    predicted, latest = direct_forecasts(features, targets, ages, fitted, [2.0])
    for lead in (1, 2):
        rows = slice(5, 60 - lead)
        ridge = Ridge(2.0, fit_intercept=False).fit(features[rows], targets[rows, lead - 1])
        np.testing.assert_allclose(latest[0, :, lead - 1], ridge.coef_)
        np.testing.assert_allclose(predicted[0, -1, lead - 1], ridge.predict(features[-1:])[0])


@pytest.mark.parametrize("count", [150, 900])
def test_nothing_after_an_origin_reaches_its_forecast(count):
    def run(values):
        history = History(values, (7.0,), 9)
        structure = structure_of(history)
        change = corrections([history], [structure], 0, None)[0][0]
        methods = reservoir_methods(history, structure, change, 0, 0)
        methods += simple_methods(history, structure, [7])
        forecasts = combined(methods, combination_weights(history, methods))
        widths = structure.spreads * youth_factors(history)
        return history.origins, np.hstack([forecasts, widths])

    values = 0.5 + np.sin(np.arange(count) / 3) / 5 + noise(count) / 50
    cut = count - 30
    values[[20, cut - 2, cut - 1]] = np.nan
    origins, before = run(values)
    _, after = run(np.where(np.arange(count) < cut, values, 1 - values))
    np.testing.assert_allclose(after[origins < cut], before[origins < cut], rtol=1e-9)
    assert (after[origins >= cut] != before[origins >= cut]).all()


def test_the_combination_starts_from_the_priors_and_follows_the_evidence():
    history = History(noise(200) / 10, (), 3)
    truth = np.nan_to_num(history.truth)
    late = np.where(np.arange(200)[:, None] < 100, np.nan, truth + noise(200, 3, seed=2) / 1000)
    methods = [
        Method("default", truth + noise(200, 3, seed=1) / 10, 1.0),
        Method("worse", truth + 1, 0.1),
        Method("late and better", late, 0.1),
    ]
    weights = combination_weights(history, methods)
    np.testing.assert_allclose(weights.sum(0), 1)
    np.testing.assert_allclose(weights[:, 0, 0], np.array([1 + 0.1, 0.1 + 0.1, 0]) / 1.3)
    assert weights[0, 99].min() > 0.999 and weights[2, -1].min() > 0.999


STEPS = np.arange(700)


@pytest.mark.parametrize(
    ("values", "known", "found"),
    [
        (noise(12, seed=3)[STEPS % 12][:60] + STEPS[:60] / 9, [], (12,)),
        (noise(19, seed=3)[STEPS % 19], [], (19,)),
        (np.sin(STEPS * np.pi / 12) + 2 * (STEPS % 168 >= 120), [24], (24, 168)),
        (np.zeros(700), [], ()),
        (np.zeros(100), [7, 365.25], (7,)),
        (np.zeros(700), [7, 365.25], (7, 365.25)),
    ],
)
def test_seasons(values, known, found):
    assert find_seasons(values + noise(len(values)) / 4, known) == found


def test_few_random_walks_seem_to_have_a_season():
    assert np.mean([bool(find_seasons(walk, [])) for walk in noise(200, 80).cumsum(1)]) < 0.2
    assert find_seasons(0.1 * np.arange(50), []) == ()


def test_a_year_of_days_repeats_on_the_same_weekday():
    assert whole_periods((7, 365.25)) == [7, 364]
    assert whole_periods((12, 127)) == [12, 127]
