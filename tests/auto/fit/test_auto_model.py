"""A model from `auto_fit` does all that a `ReservoirComputer` does, in raw units."""

import copy
import functools
import pickle
import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_eirc import DivergenceWarning, ReservoirComputer, auto_fit

STEP = torch.arange(260, dtype=torch.float64)
NOISE = torch.from_numpy(np.random.default_rng(0).normal(size=(260, 2)))
LEVEL = torch.stack([500 + 20 * (STEP / 2).sin(), 0.01 * (STEP / 3).cos()], 1)
LEVEL = LEVEL + NOISE * torch.tensor([0.5, 2e-4])
TREND = LEVEL + STEP.unsqueeze(1) * torch.tensor([2.0, 0.0])
SERIES = {"level": LEVEL, "trend": TREND}


@functools.cache
def fitted(kind):
    with torch.inference_mode():  # the result must still be able to learn and pass gradients
        return auto_fit(SERIES[kind][:200], hidden_size=30, seed=0)


@pytest.fixture(params=list(SERIES))
def case(request):
    model = copy.deepcopy(fitted(request.param))
    assert model.report.differenced == ((0,) if request.param == "trend" else ())
    return model, SERIES[request.param]


def by_hand(model, history, horizon, fed=slice(None), future=None):
    """The closed loop, through `forward` alone."""
    outputs, state = model(history)
    rows = [outputs[-1]]
    for k in range(horizon - 1):
        step = (history[-1] if future is None else future[k]).clone()
        step[fed] = rows[-1]
        outputs, state = model(step.unsqueeze(0), state)
        rows.append(outputs[0])
    return torch.stack(rows)


def test_chunks_and_lists_equal_the_whole(case):
    model, series = case
    whole, last = model(series)
    first, state = model(series[:77])
    second, after = model(series[77:], state)
    assert_close(torch.cat([first, second]), whole)
    assert_close(after, last)
    outputs, states = model([series[:77], series])
    assert_close(outputs, [first, whole])
    assert_close(states, torch.stack([state, last]))
    with pytest.raises(ValueError, match="state: expected shape"):
        model(series, state[:5])


def test_forecast_is_forward_fed_back(case):
    model, series = case
    expected = by_hand(model, series[:200], 20)
    assert_close(model.forecast(series[:200], 20), expected)
    assert_close(model.forecast(series[199:200], 20, model(series[:199])[1]), expected)
    assert_close(model.forecast([series[:90], series[:200]], 20)[1], expected)
    assert (expected - series[200:220])[:, 0].abs().max() < 4


@pytest.mark.parametrize("kind", list(SERIES))
@pytest.mark.parametrize("fed", [0, 1])
def test_forecast_with_known_future_inputs(kind, fed):
    series = SERIES[kind]
    model = auto_fit(series[:199], series[1:200, fed], hidden_size=30, seed=0)
    future = series[200:210]
    forecast = model.forecast(series[:200], 10, feedback=[fed], future_inputs=future[:, 1 - fed])
    assert_close(forecast, by_hand(model, series[:200], 10, [fed], future))
    assert (forecast[:, 0] - future[:, fed]).abs().max() < 0.4 * LEVEL[:, fed].std()


def test_a_diverging_forecast_warns_and_is_held_in_range():
    model = copy.deepcopy(fitted("level"))
    with warnings.catch_warnings(action="error"):
        model.forecast(LEVEL, 300)
    model.readout.weight.mul_(50)
    with pytest.warns(DivergenceWarning, match="held within the range") as caught:
        tail = model.forecast(LEVEL, 60)[10:]
    assert caught[0].filename == __file__
    assert (tail >= LEVEL.amin(0) - 1e-9).all() and (tail <= LEVEL.amax(0) + 1e-9).all()


def test_refitting_and_streaming_agree_with_the_first_fit(case):
    model, series = case
    washout, expected = model.report.washout, model(series)[0]
    assert_close(model.fit(series[:199], series[1:200], washout)(series)[0], expected)

    whole = copy.deepcopy(model).fit(series[:-1], series[1:], washout)
    outputs, state = model.partial_fit(series[199:230], series[200:231], model(series[:199])[1])
    assert_close(outputs, expected[199:230])
    model.accumulate(series[230:-1], series[231:], state=state)
    model.readout.solve()
    assert_close(model(series)[0], whole(series)[0])


def test_online_adaptation_sees_scaled_inputs(case):
    model, series = case
    before = model.layer.weight_matrix()
    model.partial_fit(series[:50], series[1:51], adapt=True)
    assert 0 < (model.layer.weight_matrix() - before).abs().max() < 0.005


def test_every_way_of_storing_keeps_all_of_it(case, tmp_path):
    model, series = case
    model.save(tmp_path / "model.pt")
    copies = [ReservoirComputer.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))]
    for kind in SERIES:
        copies.append(copy.deepcopy(fitted(kind)))
        copies[-1].load_state_dict(model.state_dict())
    for other in copies:
        assert other.report == model.report
        assert torch.equal(other.forecast(series, 10), model.forecast(series, 10))


def test_float32_callers_get_float32_at_full_precision(case):
    model, series = case
    expected = model(series.float().double())[0].float()
    assert torch.equal(model.float()(series.float())[0], expected)
    assert model.half().forecast(series.float().numpy(), 3).dtype == torch.float32


def test_compiles_whole_and_passes_gradients(case):
    model, series = case
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    state = model(series[:50])[1]
    assert_close(compiled(series[50:], state), model(series[50:], state))
    inputs = series[50:54].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model(x, state)[0], inputs, atol=1e-3)
