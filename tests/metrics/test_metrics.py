import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_eirc import MemoryCapacity, ValidPredictionTime
from torch_eirc.metrics import memory_curve, valid_prediction_time


def recalled(steps=60, delays=4):
    rng = np.random.default_rng(0)
    targets = rng.random((steps, delays))
    noise = rng.normal(size=targets.shape) * np.linspace(0, 1, delays)
    return torch.tensor(targets + noise), torch.tensor(targets)


def squared_correlations(predictions, targets):
    columns = zip(predictions.T.numpy(), targets.T.numpy(), strict=True)
    return np.array([np.corrcoef(x, y)[0, 1] ** 2 for x, y in columns])


def forecasts(first_errors, steps=10):
    truth = torch.tensor([2.0, -2.0]).repeat(steps // 2).unsqueeze(1)  # deviation 2
    errors = torch.full((len(first_errors), steps, 1), 0.79)
    for row, step in enumerate(first_errors):
        errors[row, step : step + 1] = -0.81
    return truth + errors, truth


def test_memory_curve_is_the_squared_correlation_for_each_member():
    predictions, targets = recalled()
    members = torch.stack([predictions, predictions.flip(0)])
    expected = [squared_correlations(member, targets) for member in members]
    np.testing.assert_allclose(memory_curve(members, targets), expected, atol=1e-13)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 60), max_size=5), st.sampled_from([0.0, 1e7]))
def test_memory_capacity_does_not_depend_on_batching_or_offset(cuts, offset):
    predictions, targets = recalled()
    expected = squared_correlations(predictions, targets)
    metric = MemoryCapacity(max_delay=4)
    pieces = (values.tensor_split(sorted(cuts)) for values in (predictions + offset, targets))
    for piece in zip(*pieces, strict=True):
        metric(*piece)
    np.testing.assert_allclose(metric.curve(), expected, atol=1e-7)
    assert metric.compute().item() == pytest.approx(expected.sum(), abs=1e-7)


def test_a_constant_output_remembers_nothing_and_nan_stays_visible():
    _, targets = recalled()
    flat = torch.full_like(targets, 0.1)
    metric = MemoryCapacity(max_delay=4)
    for piece in (slice(0, 7), slice(7, 60)):
        metric.update(flat[piece], targets[piece])
    assert metric.compute() == memory_curve(flat, targets).sum() == 0
    flat[3, 1] = torch.nan
    assert memory_curve(flat, targets).isnan().tolist() == [False, True, False, False]


def test_valid_time_ends_at_the_first_error_even_if_the_forecast_recovers():
    predictions, truth = forecasts([0, 3, 9, 10])
    assert valid_prediction_time(predictions, truth, dt=0.5).tolist() == [0, 1.5, 4.5, 5]
    assert valid_prediction_time(predictions, truth, threshold=0.41).tolist() == [10] * 4
    assert valid_prediction_time(predictions, truth, scale=1.0).tolist() == [0] * 4
    predictions[3, 6] = torch.nan
    assert valid_prediction_time(predictions, truth)[3] == 6


def test_channels_are_scaled_apart_and_combine_as_a_root_mean_square():
    truth = torch.tensor([[1.0, 100.0], [-1.0, -100.0]]).repeat(2, 1)
    errors = torch.tensor([[0.0, 0.0], [0.0, 55.0], [0.41, 41.0], [0.0, 0.0]])
    assert valid_prediction_time(truth + errors, truth) == 2


def test_valid_time_says_when_forecasts_outlast_the_horizon():
    metric = ValidPredictionTime(dt=0.5)
    metric.update(*forecasts([2, 4, 9]))
    assert (metric.compute(), metric.outlasted()) == (2.5, 0)
    metric.update(*forecasts([10]))
    with pytest.warns(UserWarning, match="1 of 4 forecasts outlasted the horizon"):
        assert metric.compute() == 25 / 8
    assert metric.outlasted() == 0.25


@pytest.mark.parametrize(
    ("metric", "batch"),
    [(MemoryCapacity(max_delay=4), recalled()), (ValidPredictionTime(0.1), forecasts([3, 4]))],
)
def test_states_survive_casts_inference_mode_and_pickling(metric, batch):
    expected = metric.clone()(*batch)
    with torch.inference_mode():
        metric.reset()
        metric.update(*batch)
    torch.nn.Sequential(metric).half().to(torch.bfloat16)
    metric.update(*batch)
    assert all(state.dtype == torch.float64 for state in metric.metric_state.values())
    restored = pickle.loads(pickle.dumps(metric))
    torch.testing.assert_close(restored.compute(), expected, atol=1e-13, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: memory_curve(torch.rand(5, 1), torch.rand(5)), "unsqueeze"),
        (lambda: memory_curve(torch.rand(2, 5, 1), torch.rand(3, 5, 1)), "one shape"),
        (lambda: memory_curve(torch.rand(1, 3), torch.rand(1, 3)), "at least 2 steps"),
        (lambda: MemoryCapacity().update(*recalled()), "set max_delay"),
        (lambda: valid_prediction_time(torch.rand(5, 1), torch.rand(5, 2)), "one shape"),
        (lambda: valid_prediction_time(torch.rand(5, 1), torch.ones(5, 1)), "scale"),
        (lambda: valid_prediction_time(torch.ones(5, 1), torch.ones(5, 1) / 0), "infinity"),
        (lambda: ValidPredictionTime(dt=0), "dt: expected"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
