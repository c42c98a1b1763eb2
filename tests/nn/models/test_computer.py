import numpy as np
import pytest
import torch
from equations import Equations, close, rand, same_state, varied_layer
from sklearn.linear_model import Ridge
from torch.nn.utils.rnn import pack_sequence

from torch_eirc import DivergenceWarning, EIReservoirLayer, ReservoirComputer, RidgeReadout
from torch_eirc.kernels import _ops
from torch_eirc.nn.execution import _chunks


def computer(backend="auto", outputs=2, features=37, ridge=1e-3, **options):
    readout = RidgeReadout(features, outputs, ridge, dtype=torch.float64)
    return ReservoirComputer(varied_layer(backend, **options), readout)


def waves(steps=300):
    time = torch.arange(steps, dtype=torch.float64)
    return 0.5 + 0.4 * torch.stack([torch.sin(time / 4), torch.cos(time / 7)], 1)


@pytest.fixture(params=[2**26, 37 * 8 * 21], ids=["one chunk", "many chunks"])
def chunk(request, monkeypatch):
    monkeypatch.setattr(_chunks, "CHUNK_BYTES", request.param)


@pytest.mark.parametrize("form", ["batch", "time first", "list", "packed"])
def test_fit_applies_the_washout_to_every_sequence(backend, chunk, form):
    lengths = [40, 40, 40] if form in ("batch", "time first") else [25, 40, 13]
    inputs, targets = ([rand(n, 2) for n in lengths] for _ in range(2))
    model = computer(backend, batch_first=form != "time first")
    rates = np.concatenate([Equations(model.layer).run(x)[0][10:] for x in inputs])
    expected = Ridge(1e-3).fit(rates, torch.cat([y[10:] for y in targets]))
    for y in targets:
        y[:10] = torch.nan
    convert = {
        "batch": torch.stack,
        "time first": lambda parts: torch.stack(parts, 1),
        "list": list,
        "packed": lambda parts: pack_sequence(parts, enforce_sorted=False),
    }[form]
    model.fit(convert(inputs), convert(targets), washout=10)
    close(model.readout.weight, expected.coef_, 1e-8)
    close(model(inputs[1])[0][10:], expected.predict(rates[lengths[0] - 10 :][:30]), 1e-8)


def test_masked_targets_and_accumulating(chunk):
    inputs, targets, mask = rand(90, 2), rand(90, 2), torch.rand(90) < 0.6
    whole, pieces = computer(), computer()
    expected = Ridge(1e-3).fit(Equations(whole.layer).run(inputs)[0][mask], targets[mask])
    targets[~mask] = torch.nan
    close(whole.fit(inputs, targets, mask=mask).readout.weight, expected.coef_, 1e-8)
    state = pieces.accumulate(inputs[:50], targets[:50], mask=mask[:50])
    pieces.accumulate(inputs[50:], targets[50:], mask=mask[50:], state=state)
    close(pieces.readout.solve().weight, expected.coef_, 1e-8)


def test_arrays_integers_and_flat_series():
    counts = np.random.default_rng(0).integers(0, 3, 120)
    column = torch.tensor(counts, dtype=torch.float64)[:, None]
    loose, exact = (computer(outputs=1, channels=1) for _ in range(2))
    loose.fit(counts[:-1], counts[1:].tolist())
    exact.fit(column[:-1], column[1:])
    close(loose.forecast(counts, 5), exact.forecast(column, 5))


@pytest.mark.parametrize("features", [37, 39], ids=["rates", "rates and input"])
@pytest.mark.parametrize("lengths", [[50], [30, 50, 20], list(range(30, 50))])
def test_forecast(backend, chunk, features, lengths):
    model, series = computer(backend, features=features), waves()
    model.fit(series[:-1], series[1:], washout=20)
    forecasts = model.forecast([series[:n] for n in lengths], 12)
    for forecast, n in zip(forecasts, lengths, strict=True):
        close(forecast, Equations(model.layer).forecast(series[:n], 12, model.readout))


def test_forecast_row_zero_follows_the_history():
    model, series = computer(ridge=1e-8), waves(600)
    model.fit(series[:499], series[1:500], washout=50)
    assert (series[500:510] - series[499:509]).abs().max() > 0.09  # what being one step off costs
    close(model.forecast(series[:500], 10), series[500:510], 5e-3)
    state = model(series[:400])[1]
    close(model.forecast(series[400:500], 30, state), model.forecast(series[:500], 30), 1e-7)


def test_forecast_with_known_future_inputs(backend):
    drive, level = rand(400), torch.zeros(400, dtype=torch.float64)
    for t in range(1, 400):
        level[t] = 0.6 * level[t - 1] + 0.4 * drive[t - 1]
    inputs, model = torch.stack([drive, level], 1), computer(backend, 1, 39, ridge=1e-6)
    model.fit(inputs[:379], level[1:380], washout=20)
    forecast = model.forecast(inputs[:380], 20, feedback=[1], future_inputs=drive[380:])
    expected = Equations(model.layer).forecast(
        inputs[:380], 20, model.readout, lambda y, step: np.array([drive[380 + step], y[0]])
    )
    close(forecast, expected)
    close(forecast[:, 0], level[380:], 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "cannot feed 1 outputs back as 2 inputs.*feedback="),
        ({"feedback": [2]}, "feedback: expected 1 different"),
        ({"feedback": [0]}, r"future_inputs: expected shape \(5, 1\)"),
        ({"feedback": [0], "future_inputs": rand(3, 1)}, "future_inputs: expected 5 steps"),
        ({"feedback": [0], "future_inputs": rand(5, 1) / 0}, "future_inputs: expected finite"),
        ({"feedback": [0], "history": rand(5, 2) / 0}, "history: expected finite"),
        ({"horizon": 0}, "horizon"),
    ],
)
def test_forecast_says_what_is_missing(options, message):
    model = computer(outputs=1).fit(rand(50, 2), rand(50, 1))
    with pytest.raises(ValueError, match=message):
        model.forecast(**{"history": rand(9, 2), "horizon": 5} | options)


def test_a_diverging_forecast_warns(backend, recwarn):
    inputs = rand(200, 2)
    model = computer(backend, features=39).fit(inputs, 1.5 * inputs)
    model.forecast(inputs, 1)
    assert not recwarn
    with pytest.warns(DivergenceWarning, match="diverges from step"):
        model.forecast(inputs, 30)


def test_unfitted_or_mismatched_models_say_so():
    for call in (lambda m: m(rand(5, 2)), lambda m: m.forecast(rand(5, 2), 3)):
        with pytest.raises(RuntimeError, match="not fitted"):
            call(computer())
    with pytest.raises(ValueError, match="readout: expected in_features=37"):
        computer(features=36)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"washout": 30}, "washout: expected fewer than the 30"),
        ({"washout": -1}, "washout"),
        ({"targets": rand(29, 2)}, "targets: expected one row per step"),
        ({"targets": rand(30)}, "targets: expected shape"),
        ({"inputs": rand(0, 2)}, "inputs: .*empty"),
        ({"inputs": rand(30, 2).index_fill(0, torch.tensor(7), torch.nan)}, r"inputs.*\[7, 0\]"),
        ({"targets": rand(30, 2).index_fill(0, torch.tensor(8), torch.inf)}, r"targets.*\[8, 0\]"),
    ],
)
def test_a_refused_fit_changes_nothing(change, message):
    model = computer().fit(rand(30, 2), rand(30, 2))
    saved = model.state_dict()
    for fit in (model.fit, model.accumulate, model.partial_fit):
        with pytest.raises(ValueError, match=message):
            fit(**{"inputs": rand(30, 2), "targets": rand(30, 2)} | change)
        assert same_state(model, saved)


def test_fit_streams_and_an_interruption_changes_nothing(monkeypatch):
    model = computer().fit(rand(30, 2), rand(30, 2))
    saved, run, seen = model.state_dict(), _ops.run, []

    def interrupted(backend, network, inputs, *rest):
        seen.append(inputs.shape[2])
        if len(seen) == 3:
            raise KeyboardInterrupt
        return run(backend, network, inputs, *rest)

    monkeypatch.setattr(_chunks, "CHUNK_BYTES", 37 * 8 * 10)
    monkeypatch.setattr(_ops, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.fit(rand(90, 2), rand(90, 2))
    assert seen == [10, 10, 10]
    assert same_state(model, saved)


def test_partial_fit_predicts_first_and_ends_where_fit_does(chunk):
    inputs, targets, online = rand(90, 2), rand(90, 2), computer()
    outputs, state = online.partial_fit(inputs[:50], targets[:50])
    assert outputs.isnan().all()
    expected = online(inputs[50:], state)[0]
    close(online.partial_fit(inputs[50:], targets[50:], state)[0], expected)
    close(online.readout.weight, computer().fit(inputs, targets).readout.weight, 1e-8)


@pytest.mark.parametrize("adapt", [False, True])
def test_online_learning_recovers_from_a_change_where_a_frozen_model_does_not(adapt):
    inputs = torch.rand(6000)
    targets = torch.cat([inputs.roll(1)[:2000], 1 - inputs.roll(3)[2000:]])
    frozen, online = (
        ReservoirComputer(EIReservoirLayer(1, 100, seed=0), RidgeReadout(100, 1, 1e-5))
        for _ in range(2)
    )
    for model in (frozen, online):
        model.layer.design(0.5)
    frozen.fit(inputs[:2000], targets[:2000], washout=50)
    state, errors, sizes = None, [], set()
    for x, y in zip(inputs.split(100), targets.split(100), strict=True):
        outputs, state = online.partial_fit(x, y, state, forgetting=0.99, adapt=adapt)
        errors.append((outputs[:, 0] - y).square().mean() / targets.var())
        sizes.add(sum(tensor.numel() for tensor in online.state_dict().values()))
    frozen_error = (frozen(inputs)[0][-500:, 0] - targets[-500:]).square().mean() / targets.var()
    assert errors[19] < 0.05 < 1 < errors[20]
    assert max(errors[-5:]) < 0.05 < 1 < frozen_error
    assert len(sizes) == 1
    assert torch.equal(online.layer.link_weight, frozen.layer.link_weight) != adapt


def test_float32_keeps_the_memory_that_float64_has():
    inputs = torch.rand(4000)
    delayed = torch.stack([inputs.roll(delay) for delay in range(1, 41)], 1)
    capacities = []
    for dtype in (torch.float64, torch.float32):
        layer = EIReservoirLayer(1, 300, input_spread=0.016, seed=1, dtype=dtype)
        layer.design(0.5)
        model = ReservoirComputer(layer, RidgeReadout(300, 40, dtype=dtype))
        with torch.autocast("cpu", torch.bfloat16):
            outputs = model.fit(inputs[:3000], delayed[:3000], washout=200)(inputs)[0]
        capacities.append(40 - float((outputs - delayed)[3000:].var(0).sum() / inputs.var()))
    assert capacities[1] == pytest.approx(capacities[0], rel=0.02)
    assert capacities[0] > 20
