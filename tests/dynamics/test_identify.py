"""`identify` on systems whose laws are known, and its model against a plain loop."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from equations import close
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.special import expit, logit

from torch_eirc import DivergenceWarning
from torch_eirc._inputs._batch import as_batch
from torch_eirc.dynamics import SystemModel, identify, lyapunov_spectrum
from torch_eirc.dynamics._records import Records

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


def spring(force):
    """Hardening, lightly damped, and in units far from 1."""
    position = np.zeros(len(force) + 2)
    for t, push in enumerate(force):
        before, now = position[t : t + 2]
        position[t + 2] = 1.5 * now - 0.8 * before - 0.1 * now**3 + 0.3 * push
    return 5e4 + 2e3 * position[2:]


def relative_error(simulated, truth):
    truth = np.asarray(truth).reshape(simulated.shape)
    return (np.sqrt(np.mean((simulated.numpy() - truth) ** 2, 0)) / truth.std(0)).max()


U, V = noise(900), 0.9 * noise(300, seed=1)
Y, Z = spring(U), spring(V)


@pytest.fixture(scope="module")
def model():
    return identify(U, Y, seed=0)


def test_it_simulates_a_nonlinear_spring(model):
    simulated = model.simulate(V, Z[:20])
    assert simulated.shape == (300, 1) and relative_error(simulated, Z) < 0.01
    close(simulated[:20, 0], Z[:20], 0)
    assert relative_error(model.simulate(V)[100:], Z[100:]) < 0.01
    assert model.report["validation_rmse"][0] < 0.01 * Y.std()
    assert sum(member["share"] for member in model.report["members"]) == pytest.approx(1)


def test_simulate_follows_the_equations(model):
    state = {name.partition(".")[2]: value.numpy() for name, value in model.state_dict().items()}
    u, known = (V[:60] - U.mean()) / U.std(), (Z[:5] - Y.mean()) / Y.std()
    step, runs = np.sqrt(np.mean(np.diff(Y) ** 2)) / Y.std(), []
    for m in range(len(state["shares"])):
        links, y = model._reservoirs.member(m).weight_matrix().numpy(), [known[0]] * 2
        threshold, v = state["threshold"][m], logit(state["target_rate"][m]) / 10
        v = v + threshold
        for t in range(-200, 60):
            row = [u[max(t, 0)], y[-1], (y[-1] - y[-2]) / step]
            recurrent = links @ expit(10 * (v - threshold))
            v = state["leak"][m] * v + recurrent + state["input_weight"][m] @ row
            features = np.r_[expit(10 * (v - threshold)), row]
            if t >= 0:
                y.append(
                    known[t] if t < 5 else state["weight"][m, 0] @ features + state["bias"][m, 0]
                )
        runs.append(y[2:])
    median, band = np.median(runs, 0), state["band"]
    expected = state["shares"] @ np.clip(runs, median - band, median + band)
    close(model.simulate(V[:60], Z[:5])[:, 0], expected * Y.std() + Y.mean(), 1e-4)


@given(given_rows=st.sampled_from([0, 1, 2, 7, 12]))
def test_a_stream_and_a_batch_give_the_same(model, given_rows):
    first = Z[:given_rows] if given_rows else None
    whole, stream = model.simulate(V[:12], first), model.stream()
    steps = [stream.step(V[t], Z[t] if t < given_rows else None) for t in range(12)]
    close(np.array(steps)[given_rows:], whole[given_rows:], 1e-5)
    listed = model.simulate([V[:30], V[:12]], first)
    assert [len(part) for part in listed] == [30, 12]
    close(listed[1], whole, 1e-5)


def test_gradients_reach_the_inputs_and_first_outputs(model):
    inputs, first = (torch.tensor(part, requires_grad=True) for part in (V[:9], Z[:3] / 2e3))
    close(model.simulate(inputs, 2e3 * first), model.simulate(V[:9], Z[:3]), 1e-5)
    assert torch.autograd.gradcheck(
        lambda u, y: model(u, 2e3 * y) / 2e3, (inputs, first), eps=1e-5, atol=1e-3, fast_mode=True
    )


def test_saving_pickling_and_casting_change_nothing(model, tmp_path):
    model.save(tmp_path / "spring.pt")
    stream = model.stream()
    stream.step(0.1)
    for other in (
        SystemModel.load(tmp_path / "spring.pt"),
        pickle.loads(pickle.dumps(model)).float(),
    ):
        close(other.simulate(V, Z[:9]), model.simulate(V, Z[:9]), 0)
        assert other.report == model.report
    close(pickle.loads(pickle.dumps(stream)).step(0.2), stream.step(0.2), 0)
    assert model.simulate(torch.tensor(V).float()).dtype == torch.float32


@pytest.mark.parametrize("device", ["meta", "cuda"])
def test_it_simulates_on_another_device(model, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    simulated = pickle.loads(pickle.dumps(model)).to(device).simulate(V, Z[:9])
    assert simulated.device.type == device and simulated.shape == (300, 1)
    if device == "cuda":
        close(simulated, model.simulate(V, Z[:9]), 1e-3)


def test_a_seed_fixes_it_on_any_threads_and_in_any_mode(model, threads):
    threads(2 if torch.get_num_threads() == 1 else 1)
    with torch.inference_mode():
        again = identify(U, Y, seed=0)
    close(again.simulate(V), model.simulate(V), 1e-2)


def test_named_records_with_several_channels():
    def record(steps, seed):
        inputs = pd.DataFrame(noise(steps, 2, seed=seed), columns=["valve", "heat"]).assign(
            idle=3.0
        )
        level = lfilter([0, 1], [1, -0.9], inputs.valve)
        warmth = lfilter([1], [1, -0.5], inputs.heat + 0.1 * level * inputs.valve)
        return inputs, pd.DataFrame({"level": 1e-6 * level, "warmth": 1e6 * warmth})

    fitted = identify(*zip(*(record(n, n) for n in (400, 90, 250, 5)), strict=True), seed=1)
    inputs, outputs = record(120, 0)
    simulated = fitted.simulate(
        inputs[["idle", "heat", "valve"]], outputs[["warmth", "level"]][:10]
    )
    assert fitted.output_columns == ("level", "warmth")
    assert relative_error(simulated, outputs) < 0.05
    with pytest.warns(UserWarning, match="'heat' reaches"):
        fitted.simulate(inputs.assign(heat=1.5 * inputs.heat))


def test_an_integrator_may_leave_the_levels_that_were_fitted():
    def position(force):
        return lfilter([0, 1], [1, -0.8], force).cumsum()

    force = 0.5 + 0.4 * noise(500, seed=2)
    simulated = identify(U, position(U), seed=0).simulate(force, position(force)[:10])
    assert position(force)[-1] > 5 * np.abs(position(U)).max()
    assert relative_error(simulated, position(force)) < 0.01


def test_a_saturated_sensor_stays_within_its_limit():
    fitted = identify(U, lfilter([1], [1, -0.8], U).clip(max=0.8), seed=0)
    assert fitted.simulate(V).max() == pytest.approx(0.8, abs=0.01)


def test_a_linear_system_has_the_logs_of_its_poles_as_exponents():
    outputs = lfilter([1], np.poly([0.98, 0.6]), U)
    exponents = lyapunov_spectrum(identify(U, outputs, seed=0), (U, outputs[:20]), 1)
    close(exponents, [np.log(0.98)], 2e-3)


def test_it_warns_of_divergence_and_of_a_useless_fit(model):
    with pytest.warns((UserWarning, DivergenceWarning)) as caught:
        assert model.simulate(40 * np.ones(300)).isfinite().all()
    assert [warning.category for warning in caught] == [UserWarning, DivergenceWarning]
    with pytest.warns(UserWarning, match="inputs drive the outputs"):
        identify(U[:300], noise(300, seed=5), seed=0)


@given(lengths=st.lists(st.sampled_from([1, 3, 70, 300, 12_000]), min_size=1, max_size=4))
def test_every_row_after_a_start_is_fitted_once_and_scored_once(lengths):
    lengths = [*lengths, 100]
    counts = np.split(np.arange(sum(lengths), dtype=float), np.cumsum(lengths)[:-1])
    batch = as_batch("inputs", [part[:, None] for part in counts])
    records = Records(batch, batch)

    def numbers(values):
        return (values * records.units["output_scale"] + records.units["output_mean"]).round()

    fitted = np.concatenate([part[min(records.warm_up, 10) :] for part in counts])
    close(numbers(records.outputs[records.fitted][:, 0]), fitted)
    scored = np.concatenate([part[records.warm_up :] for part in counts])
    close(numbers(records.truth[records.scored]), scored)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: identify(U, Y[:-1]), "outputs: expected one row per step"),
        (lambda m: identify(U[:30], Y[:30]), "at least 40 steps"),
        (lambda m: identify(U, np.where(U > 0.99, np.nan, Y)), "outputs: expected finite"),
        (lambda m: identify(None, Y), "use auto_fit"),
        (lambda m: identify(U, Y, seed=-1), "seed"),
        (lambda m: m.simulate(noise(9, 2)), "expected 1 features"),
        (lambda m: m.simulate(V[:5], Z[:6]), "at most 5 rows"),
        (lambda m: m.simulate(V, [np.inf]), "first_outputs: expected finite"),
        (lambda m: m.stream().step(np.nan), "x: expected finite"),
        (lambda m: m.stream().step(0.0, [1.0, 2.0]), "measured: expected shape"),
        (lambda m: lyapunov_spectrum(m, V, 1), "the pair"),
    ],
)
def test_mistakes_are_named(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)
