"""`stream()`: steps against the equations, and learning against least squares."""

import copy
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from equations import Equations, close, rand, same_state, varied_layer
from hypothesis import given
from hypothesis import strategies as st

from torch_eirc import EIReservoirLayer, ReservoirComputer, RidgeReadout, auto_fit


def computer(backend="auto", outputs=2, features=37, ridge=1e-4, bias=True, **options):
    readout = RidgeReadout(features, outputs, ridge, bias, dtype=torch.float64)
    return ReservoirComputer(varied_layer(backend, **options), readout)


def fitted(backend="auto", **options):
    return computer(backend, **options).fit(rand(80, 2), rand(80, 2))


def steps(stream, inputs, targets=None):
    """Time runs along the first axis here."""
    targets = [None] * len(inputs) if targets is None else targets
    return torch.stack([stream.step(x, y) for x, y in zip(inputs, targets, strict=True)])


def least_squares(features, targets, ridge, forgetting, bias):
    """The weights and intercept for (T, B, N) features, by NumPy's SVD on the samples."""
    age = np.arange(len(features))[::-1].repeat(features.shape[1])
    x, y = (part.reshape(len(age), -1) for part in (features, targets))
    root, size = forgetting ** (age[:, None] / 2), x.shape[1]
    rows = np.vstack([root * np.c_[x, np.full(len(x), bias)], ridge**0.5 * np.eye(size, size + 1)])
    solution = np.linalg.lstsq(rows, np.vstack([root * y, np.zeros((size, y.shape[1]))]))[0]
    return solution[:-1].T, solution[-1]


@pytest.fixture(scope="module")
def drifting():
    time = np.arange(400.0)
    table = pd.DataFrame({"level": 500 + time + 5 * np.sin(time / 3), "wave": np.cos(time / 5)})
    table += np.random.default_rng(0).normal(0, 0.01, table.shape)
    model = auto_fit(table[:300], hidden_size=30, seed=0)
    assert model.report.differenced == (0,)
    return model, table


@pytest.mark.parametrize("wiring", ["random", "shifted"])
@pytest.mark.parametrize("batch", [(), (1,), (3,), (21,)])
def test_a_layers_stream_follows_the_equations(backend, batch, wiring):
    layer, x, state = varied_layer(backend, wiring=wiring), rand(6, *batch, 2), rand(*batch, 37)
    stream = layer.stream(state)
    rates, last = steps(stream, x), stream.state
    assert rates.shape == (6, *batch, 37) and last.shape == state.shape
    expected = Equations(layer).run(x.view(6, -1, 2)[:, -1], state.view(-1, 37)[-1])
    close(rates.view(6, -1, 37)[:, -1], expected[0])
    close(last.view(-1, 37)[-1], expected[1])


def test_a_step_too_large_to_be_brief():
    layer, x = EIReservoirLayer(1, seed=0), torch.rand(3, 200, 1)
    assert torch.equal(steps(layer.stream(), x), layer(x.transpose(0, 1))[0].transpose(0, 1))


@pytest.mark.parametrize("options", [{}, {"features": 39}, {"bias": False}])
def test_a_computers_stream_and_its_calls_pass_the_state_between_them(backend, options):
    model, x = fitted(backend, **options), rand(12, 2)
    stream = model.stream(model(x[:4])[1])
    outputs = steps(stream, x[4:8])
    close(torch.cat([outputs, model(x[8:], stream.state)[0]]), model(x)[0][4:])


@pytest.mark.parametrize("start", [0, 250])
def test_raw_units_and_differences(backend, drifting, start):
    model, table = copy.deepcopy(drifting)
    model.layer.backend = backend
    stream = model.stream(model(table[:start])[1] if start else None)
    outputs = np.stack([stream.step(row) for _, row in table[start:][["wave", "level"]].iterrows()])
    expected, last = model(table)
    close(outputs, expected[start:], 1e-7)
    close(stream.state, last)


def test_answers_come_in_the_callers_kind(backend, drifting):
    layer = EIReservoirLayer(1, 9, seed=0, backend=backend)
    expected = layer(torch.ones(1, 1))[0][0]
    for x in (1, 1.0, [1], np.ones(1), np.int8(1), np.ones(4, np.float32)[::-4], pd.Series([1])):
        rates = layer.stream().step(x)
        assert type(rates) is np.ndarray and rates.dtype == np.float32
        close(rates, expected, 0)
    for x in (torch.ones(1).double().requires_grad_(), torch.tensor(1), torch.ones(1).bfloat16()):
        torch.testing.assert_close(layer.stream().step(x), expected, rtol=0, atol=0)
    for dtype in (torch.float32, torch.float64):
        assert drifting[0].stream().step(torch.ones(2, dtype=dtype)).dtype == dtype


@pytest.mark.filterwarnings("ignore:.*rounds a reservoir")
def test_it_follows_changes_to_the_model(backend):
    layer = varied_layer(backend, size=100)
    stream = layer.stream(torch.zeros(100))
    for change in [
        lambda: None,
        lambda: layer.adapt(rand(9, 2)),
        lambda: layer.link_weight[7].fill_(1),
        lambda: layer.link_weight.data.mul_(0.5),
        lambda: layer.threshold.numpy().put(3, 0.3),
        lambda: layer.load_state_dict(varied_layer(size=100, seed=4).state_dict()),
        lambda: setattr(layer, "steepness", 3.0),
        lambda: layer.float(),
        lambda: layer.half(),
    ]:
        change()
        x, state = rand(2), stream.state
        rates = stream.step(x)
        assert rates.dtype == layer.leak.dtype
        close(rates, Equations(layer).run(x[None], state)[0][0], 50 * torch.finfo(rates.dtype).eps)


def test_one_weight_written_behind_torchs_back_is_soon_seen():
    layer, x = varied_layer(size=100), rand(65, 2)
    stream = layer.stream()
    stream.step(x[0])
    layer.link_weight.numpy()[3000] = 2
    steps(stream, x[1:])
    state = stream.state
    close(stream.step(x[0]), Equations(layer).run(x[:1], state)[0][0])


def test_the_state_is_a_copy_and_can_be_assigned():
    layer, x = varied_layer(), rand(4, 3, 2)
    stream = layer.stream()
    assert stream.state is None
    first = steps(stream, x)
    stream.state.zero_()
    twin = pickle.loads(pickle.dumps(stream))
    close(stream.step(x[0]), layer(torch.cat([x, x[:1]]).transpose(0, 1))[0][:, -1])
    twin.step(x[0])
    close(twin.state, stream.state, 0)
    stream.state = None
    close(steps(stream, x[:, 0]), first[:, 0])


@given(
    st.sampled_from([1.0, 0.9999, 0.98, 0.5]),
    st.sampled_from([(1, 37), (2, 39), (9, 37)]),
    st.integers(1, 3),
    st.booleans(),
    st.sampled_from([1e-7, 1e-2]),
)
def test_learning_keeps_the_least_squares_solution(forgetting, sizes, batch, bias, ridge):
    model = computer("auto", *sizes, ridge, bias)
    x, y = rand(70, batch, 2), rand(70, batch, sizes[0])
    rates = model.layer(x.transpose(0, 1))[0].transpose(0, 1)
    features = torch.cat([rates, x], 2)[..., : sizes[1]].numpy()
    outputs = steps(model.stream(forgetting=forgetting), x, y)
    assert outputs[0].isnan().all()
    for step in (1, 20, 69):  # each output comes from the samples before it
        weight, offset = least_squares(features[:step], y[:step].numpy(), ridge, forgetting, bias)
        close(outputs[step], features[step] @ weight.T + offset, 1e-6)


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("forgetting", [1.0, 0.97])
def test_fits_streams_and_files_carry_on_from_each_other(backend, bias, forgetting, tmp_path):
    model, x, y = computer(backend, bias=bias), rand(100, 2), rand(100, 2)
    whole = copy.deepcopy(model)
    whole.partial_fit(x, y, forgetting=forgetting)

    _, state = model.partial_fit(x[:30], y[:30], forgetting=forgetting)
    steps(model.stream(state, forgetting), x[30:50], y[30:50])
    model.save(tmp_path / "model.pt")
    model = ReservoirComputer.load(tmp_path / "model.pt")
    stream = model.stream(model.last_state, forgetting)
    steps(stream, x[50:60], y[50:60])
    stream.state = model.partial_fit(x[60:80], y[60:80], stream.state, forgetting)[1]
    steps(stream, x[80:], y[80:])

    for kept in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        close(kept.predict(x), whole.predict(x), 1e-6)
        assert kept.readout.sample_count == pytest.approx(whole.readout.sample_count)
        for name, value in whole.state_dict().items():
            close(kept.state_dict()[name], value, 1e-4 if "readout.weight" in name else 1e-5)


def test_a_model_from_auto_fit_goes_on_learning(drifting):
    (model, table), whole = copy.deepcopy(drifting), copy.deepcopy(drifting[0])
    data = torch.tensor(table.to_numpy())
    data[300:, 1] *= 1.5
    steps(model.stream(model.last_state), data[299:-1], data[300:])
    whole.readout.ridge = whole.readout.fitted_ridge
    whole.partial_fit(data[299:-1], data[300:], whole.last_state)
    close(model.predict(data)[50:], whole.predict(data)[50:], 1e-4)
    assert (model.predict(data) - drifting[0].predict(data)).abs().max() > 1e-2


def test_two_streams_teach_one_readout():
    model, x, y = computer(), rand(2, 50, 2), rand(2, 50, 2)
    streams = model.stream(), model.stream()
    for t in range(50):
        for k, stream in enumerate(streams):
            stream.step(x[k, t], y[k, t])
    close(model.predict(x), computer().fit(x, y).predict(x), 1e-8)


@pytest.mark.parametrize("ridge", [0, 1e-7])
def test_a_long_silence_does_not_wind_it_up(ridge):
    model = computer(outputs=1, ridge=ridge, channels=1)
    stream, x = model.stream(forgetting=0.9), np.random.default_rng(0).random(300)
    for _ in range(8000):  # 0.9 ** -8000 overflows
        stream.step(0.5, 0.5)
    errors = [stream.step(now, now) - now for now in x]
    assert np.isfinite(errors).all() and np.abs(errors[200:]).max() < 0.01


def test_learning_takes_constant_memory():
    stream, x = computer().stream(forgetting=0.99), np.random.default_rng(0).random((1100, 2))
    for row in x[:100]:
        stream.step(row, row)
    tracemalloc.start()
    for row in x[100:]:
        stream.step(row, row)
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert grown < 20_000


def test_learning_spares_a_pending_backward_pass_and_outlasts_inference_mode():
    model, x = fitted(), rand(5, 2).requires_grad_()
    (expected,), loss = torch.autograd.grad(model(x)[0].sum(), x), model(x)[0].sum()
    with torch.inference_mode():
        steps(model.stream(), rand(9, 2), rand(9, 2))
    close(torch.autograd.grad(loss, x)[0], expected, 0)
    model(x)[0].sum().backward()
    model.readout.load_state_dict(model.readout.state_dict())


@pytest.mark.parametrize(
    ("x", "target", "message"),
    [
        ([0.0, np.nan], None, r"x: expected finite values, got nan"),
        ([0.0, np.inf], [0, 0], r"x: expected finite values, got inf at position \[1\]"),
        ([0, 0], [np.nan, 0], r"target: expected finite values, got nan at position \[0\]"),
        ([0, 0], [1e200, 0], "target: expected values below"),
        ([0, 0], [0], r"target: expected shape \(2,\), got \(1,\)"),
        ([0, 0], [[0, 0]], r"target: expected shape \(2,\), got \(1, 2\)"),
        ([0, 0, 0], None, r"x: expected shape \(2,\) or \(B, 2\), got \(3,\)"),
        (np.zeros((1, 1, 2)), None, "one step at a time"),
        (np.zeros((0, 2)), None, "x: expected shape"),
        (np.zeros((3, 2)), None, r"expected shape \(2,\), like the stream's state"),
        (["a", "b"], None, "x: expected a tensor or an array of real numbers"),
    ],
)
def test_a_bad_step_changes_nothing(backend, x, target, message):
    model = fitted(backend)
    stream = model.stream()
    stream.step(rand(2), rand(2))
    state, saved = stream.state, copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=message):
        stream.step(x, target)
    assert torch.equal(stream.state, state) and same_state(model, saved)


def test_what_cannot_start_says_why():
    x = rand(2)
    with pytest.raises(ValueError, match="forgetting: expected a number in"):
        computer().stream(forgetting=0)
    with pytest.raises(ValueError, match=r"state: expected shape \(37,\) or \(B, 37\)"):
        computer().stream(rand(36))
    with pytest.raises(ValueError, match="a layer learns nothing"):
        varied_layer().stream().step(x, x)
    with pytest.raises(RuntimeError, match="not fitted"):
        computer().stream().step(x)
    with pytest.raises(ValueError, match="a stream cannot choose one"):
        computer(ridge="auto").stream().step(x, x)
    with pytest.raises(ValueError, match="finite values, got inf"):
        EIReservoirLayer(1, 9).stream().step(1e100)
    bare = fitted()
    kept = {k: v for k, v in bare.state_dict().items() if "statistics" not in k}
    bare.load_state_dict(kept)
    with pytest.raises(ValueError, match="without the sums"):
        bare.stream().step(x, x)


def test_it_warns_of_a_reservoir_changed_since_the_fit(backend):
    model = fitted(backend)
    model.layer.design(0.5)
    with pytest.warns(UserWarning, match="reservoir has changed"):
        model.stream().step(rand(2))
