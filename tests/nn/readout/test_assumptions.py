"""A fitted model keeps what it assumed: through later calls, refits, saving and loading."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from equations import Equations, close, varied_layer
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_eirc as eirc
from torch_eirc.experiments import backtest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STEPS = np.arange(301)
TABLE = pd.DataFrame({"a": np.sin(STEPS / 5), "b": np.cos(STEPS / 3) / 2, "c": np.sin(STEPS / 7)})
NOW, NEXT, VALUES = TABLE[:-1], TABLE[1:], TABLE.to_numpy()


def computer(outputs=3):
    layer = varied_layer(channels=3, input_spread=0.2)
    return eirc.ReservoirComputer(layer, eirc.RidgeReadout(37, outputs, 1e-4).double())


def fitted(kind):
    if kind == "auto_fit":
        return eirc.auto_fit(NOW, NEXT, hidden_size=20, seed=0)
    model = computer() if kind == "computer" else eirc.EIReservoirEnsemble([computer().layer])
    return model.fit(NOW, NEXT, washout=30)


@pytest.fixture(scope="module", params=["computer", "auto_fit", "ensemble"])
def original(request):
    return fitted(request.param)


@pytest.fixture(params=["copy", "pickle", "state_dict", "file"])
def model(original, request, tmp_path):
    if request.param == "pickle":
        return pickle.loads(pickle.dumps(original))
    twin, is_ensemble = copy.deepcopy(original), isinstance(original, eirc.EIReservoirEnsemble)
    if request.param == "state_dict":
        twin.fit(TABLE[:50].add_prefix("x").to_numpy(), VALUES[:50], washout=1)
        twin.load_state_dict(original.state_dict())
    if request.param == "file":
        (original.computer(0) if is_ensemble else original).save(tmp_path / "model.pt")
        return eirc.ReservoirComputer.load(tmp_path / "model.pt")
    return twin


def predicted(model, *arguments):
    outputs = model.predict(*arguments)
    return outputs if torch.is_tensor(outputs) else outputs[0][0]


def test_columns_are_read_by_name(model):
    shuffled = TABLE[["c", "a", "b"]]
    close(predicted(model, shuffled), predicted(model, VALUES))
    close(predicted(model, shuffled.assign(note="text")), predicted(model, VALUES))
    close(model(shuffled)[0], model(VALUES)[0])
    close(model.forecast([shuffled, TABLE], 3), model.forecast([VALUES, VALUES], 3))
    close(predicted(model, pd.DataFrame(VALUES)), predicted(model, VALUES))
    with pytest.warns(UserWarning, match=r"expected the columns \['a', 'b', 'c'\], got \['a', 'x'"):
        renamed = predicted(model, TABLE.rename(columns={"b": "x"}))
    close(renamed, predicted(model, VALUES))


def test_a_short_history_warns_unless_a_state_comes_with_it(model):
    with pytest.warns(UserWarning, match="10 steps are fewer than the washout of 30") as caught:
        model.forecast(VALUES[:10], 3)
    assert caught[0].filename == __file__
    close(model.forecast(VALUES[-1:], 3, model.last_state), model.forecast(VALUES, 3), 1e-7)


@pytest.mark.parametrize("change", ["design", "adapt", "in place"])
def test_a_changed_reservoir_warns_until_the_next_fit(model, change):
    model.forecast(VALUES, 1)
    reservoir = getattr(model, "layer", model)
    {
        "design": lambda: reservoir.design(1.0),
        "adapt": lambda: reservoir.adapt(VALUES + 1),
        "in place": lambda: reservoir.input_weight.mul_(1.01),
    }[change]()
    reloaded = copy.deepcopy(model)
    reloaded.load_state_dict(model.state_dict())
    for call in (lambda: model.forecast(VALUES, 1), lambda: reloaded.predict(VALUES)):
        with pytest.warns(UserWarning, match="changed since the readout was fitted.*fit again"):
            call()
    model.fit(NOW, NEXT, washout=30).predict(VALUES)


def test_rounding_and_online_adaptation_are_no_change():
    model = fitted("computer").float()
    state = model.partial_fit(NOW, NEXT, model.last_state, adapt=True)[1]
    model.double().predict(NOW, state)
    with pytest.warns(UserWarning, match="rounds a reservoir"):
        model.bfloat16()
    with pytest.warns(UserWarning, match="changed since"):
        model(NOW)


def test_sums_from_two_reservoirs_are_not_mixed_silently():
    model = computer()
    model.accumulate(NOW, NEXT)
    model.layer.design(1.0)
    with pytest.warns(UserWarning, match="changed since"):
        model.accumulate(NOW, NEXT)
    model.readout.reset()
    model.accumulate(NOW, NEXT)


def test_a_classifier_keeps_its_columns_and_its_reservoir():
    pieces = [TABLE[k : k + 20] for k in range(0, 200, 20)]
    model = eirc.ReservoirClassifier(computer().layer, eirc.RidgeReadout(37, 2).double())
    model.fit(pieces, [0, 1] * 5)
    close(model([piece[["b", "c", "a"]] for piece in pieces]), model(list(map(np.array, pieces))))
    model.layer.design(0.0)
    with pytest.warns(UserWarning, match="changed since"):
        model.predict(pieces)


@given(st.integers(40, 280), st.booleans())
def test_predict_continues_from_the_end_of_the_training_data(end, in_pieces):
    model = computer()
    model.fit(VALUES[: 35 if in_pieces else end], VALUES[: 35 if in_pieces else end], washout=30)
    if in_pieces:
        model.partial_fit(VALUES[35:end], VALUES[35:end], model.last_state)
    rates = Equations(model.layer).run(VALUES)[0][end:]
    expected = rates @ model.readout.weight.numpy().T + model.readout.bias.numpy()
    close(model.predict(VALUES[end:], model.last_state), expected, 1e-9)


def test_auto_fit_continues_after_the_whole_series():
    series = 50 + STEPS + 5 * np.sin(STEPS / 3)
    model = eirc.auto_fit(series[:250], hidden_size=20, seed=0)
    assert model.report.differenced == (0,)
    close(model.predict(series[250:], model.last_state), model(series)[0][250:], 1e-8)
    with pytest.warns(UserWarning, match="inputs: 5 steps are fewer than the washout of 24"):
        model.predict(series[250:255])


def test_without_a_last_state_the_error_says_how_to_get_one():
    with pytest.raises(RuntimeError, match=r"no last state.*Run the model"):
        computer().fit(np.zeros((38, 2, 3)), np.zeros((38, 2, 3))).last_state  # noqa: B018


def test_a_refit_keeps_the_washout_and_columns_of_auto_fit():
    model, twin = fitted("auto_fit"), fitted("auto_fit")
    model.fit(NOW[["c", "b", "a"]], NEXT[["b", "a", "c"]])
    assert model.readout.sample_count == 300 - model.washout == 270
    close(model.predict(VALUES), twin.fit(VALUES[:-1], VALUES[1:], 30).predict(TABLE))
    assert model.fit(NOW, NEXT, washout=0).readout.sample_count == 300


@pytest.mark.parametrize("method", ["fit", "accumulate", "partial_fit"])
def test_leaving_out_your_own_washout_warns(method):
    with pytest.warns(UserWarning, match="fitted with washout=30, and this call"):
        getattr(fitted("computer"), method)(NOW, NEXT)
    getattr(fitted("computer"), method)(NOW, NEXT, washout=0)


def test_further_data_and_future_inputs_are_read_by_name():
    named, plain = computer(1), computer(1)
    named.fit(NOW, NEXT[["b"]]).accumulate(NOW[["c", "b", "a"]], NEXT)
    plain.fit(VALUES[:-1], VALUES[1:, 1]).accumulate(VALUES[:-1], VALUES[1:, 1])
    named.readout.solve(), plain.readout.solve()
    expected = plain.forecast(VALUES[:200], 5, feedback=[1], future_inputs=VALUES[200:205, ::2])
    close(named.forecast(TABLE[:200], 5, future_inputs=TABLE[["c", "a"]][200:205]), expected)


def test_tables_in_one_list_and_in_a_backtest_are_read_by_name():
    shuffled = TABLE[["b", "c", "a"]]
    model = computer().fit([TABLE, shuffled], [TABLE, shuffled])
    assert model.columns == ("a", "b", "c")
    close(model.readout.weight, computer().fit([VALUES] * 2, [VALUES] * 2).readout.weight)
    errors = [backtest(model, data, 2, 290).errors["reservoir"][0] for data in (shuffled, VALUES)]
    close(*errors)


ENTRIES = {
    "fit": lambda x, y: computer().fit(x, y),
    "mask": lambda x, y: computer().fit(x, VALUES[:60], mask=y["a"] < 2),
    "listed": lambda x, y: computer().fit([x, x], [x, y]),
    "ensemble": lambda x, y: eirc.EIReservoirEnsemble([computer().layer]).fit(x, y),
    "auto_fit": lambda x, y: eirc.auto_fit(x, y, hidden_size=2),
    "data module": eirc.TimeSeriesDataModule,
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_rows_that_the_index_pairs_otherwise_warn(entry):
    inputs = TABLE[:60]
    for targets in (
        inputs.sort_values("a"),
        TABLE[:61].drop(20).set_axis([*range(20), *range(21, 61)]),
    ):
        with pytest.warns(UserWarning, match="index does not line up"):
            ENTRIES[entry](inputs.set_axis(list(range(60))), targets)
    ENTRIES[entry](inputs, TABLE[3:63])  # a shift is how forecasts are fitted


def test_the_sums_follow_the_readout_and_stay_float64():
    def sums(readout):
        state = readout.state_dict()
        return {(v.device.type, v.dtype) for k, v in state.items() if k.startswith("statistics")}

    readout = eirc.RidgeReadout(3, 1).fit(VALUES, VALUES[:, 0])
    assert sums(readout.half().to("meta")) == {("meta", torch.float64)}
    assert readout.to_empty(device="cpu").sample_count == 0
    with FakeTensorMode():
        features = torch.rand(9, 3)
        readout = eirc.RidgeReadout(3, 3).fit(features, features)
        assert sums(readout.to("cuda:0")) == {("cuda", torch.float64)}
        assert sums(readout.cpu()) == {("cpu", torch.float64)}
        assert sums(readout.to("cuda:0").to("mps:0")) == {("cpu", torch.float64)}
