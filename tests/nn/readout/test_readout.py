import numpy as np
import pytest
import torch
from equations import close, rand, same_state
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from torch.nn.utils.rnn import pack_sequence

from torch_eirc import RidgeReadout


def readout(features=6, outputs=3, *options, **named):
    return RidgeReadout(features, outputs, *options, dtype=torch.float64, **named)


def problem(samples=80, features=6, outputs=3, noise=0.1):
    x = rand(samples, features)
    return x, x @ rand(features, outputs) + 2 + noise * torch.randn(samples, outputs)


def assert_solves(fitted, x, y, ridge, tolerance=1e-9, weights=None):
    reference = Ridge(ridge, fit_intercept=fitted.bias is not None, solver="svd")
    reference.fit(x.numpy(), y.numpy(), sample_weight=weights)
    close(fitted.weight, reference.coef_.reshape(fitted.weight.shape), tolerance)
    close(fitted(x), reference.predict(x.numpy()).reshape(y.shape), tolerance)


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("ridge", [0, 1e-7, 3.0])
@pytest.mark.parametrize("samples", [80, 9000])
def test_matches_scikit_learn(samples, ridge, bias):
    x, y = problem(samples)
    original = x.clone()
    assert_solves(readout(6, 3, ridge, bias).fit(x, y), x, y, ridge)
    assert torch.equal(x, original)


@given(st.lists(st.integers(1, 30), min_size=1, max_size=6), st.floats(0.5, 1))
def test_updates_with_masks_and_forgetting_equal_one_weighted_fit(chunks, forgetting):
    x, y = problem(sum(chunks))
    mask = torch.rand(len(x)) < 0.7
    mask[-1] = True
    spoiled, fitted = torch.where(mask[:, None], x, torch.nan), readout(ridge=0.1)
    for part in zip(spoiled.split(chunks), y.split(chunks), mask.split(chunks), strict=True):
        fitted.update(*part, forgetting=forgetting)
    weights = forgetting ** np.arange(len(x))[::-1] * mask.numpy()
    assert_solves(fitted.solve(), x, y, 0.1, weights=weights)
    assert fitted.sample_count == pytest.approx(weights.sum())


def test_lifecycle():
    (x, y), fitted = problem(), readout()
    for call in (lambda: fitted(x), fitted.to_linear):
        with pytest.raises(RuntimeError, match="not fitted"):
            call()
    with pytest.raises(ValueError, match="no samples"):
        fitted.solve()
    fitted.update(x[:40], -y[:40])
    fitted.fit(x[40:], y[40:])
    assert_solves(fitted, x[40:], y[40:], 1e-7)
    fitted.update(x[:40], y[:40])
    assert_solves(fitted.solve(), x, y, 1e-7)
    fitted.reset()
    assert (fitted.fitted, fitted.sample_count) == (False, 0)


def test_flat_targets_arrays_and_packed_data():
    x, y = problem(outputs=1)
    expected = readout(6, 1).fit(x, y)
    close(readout(6, 1).fit(x.numpy()[::-1], y.numpy()[::-1, 0]).weight, expected.weight)
    packed_x, packed_y = (pack_sequence(t.split([30, 50]), enforce_sorted=False) for t in (x, y))
    close(readout(6, 1).fit(packed_x, packed_y)(packed_x).data, expected(packed_x.data))
    with pytest.raises(ValueError, match="30, 50 steps, got 2 of 50, 30"):
        expected.update(packed_x, pack_sequence(y.split([50, 30])))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"features": rand(80, 5)}, "features: expected 6"),
        ({"targets": rand(80)}, r"targets: expected shape \(80, 3\)"),
        ({"targets": rand(1, 3)}, r"targets: expected shape \(80, 3\)"),
        ({"features": rand(0, 6), "targets": rand(0, 3)}, "empty"),
        ({"mask": torch.ones(79, dtype=torch.bool)}, "mask: expected shape"),
        ({"mask": torch.arange(80)}, "mask: expected booleans"),
        ({"mask": torch.zeros(80, dtype=torch.bool)}, "no samples"),
        ({"targets": rand(80, 3).index_fill(0, torch.tensor(9), torch.inf)}, r"targets.*\[9, 0\]"),
        (
            {"features": rand(80, 6).index_fill(0, torch.tensor(4), torch.nan)},
            r"features.*\[4, 0\]",
        ),
        ({"features": 1e200 * rand(80, 6)}, "overflow"),
        ({"features": "text"}, "features: expected a tensor"),
    ],
)
def test_a_refused_fit_changes_nothing(change, message):
    x, y = problem()
    fitted = readout().fit(x, y)
    saved = fitted.state_dict()
    with pytest.raises(ValueError, match=message):
        fitted.fit(**{"features": x, "targets": y} | change)
    assert same_state(fitted, saved)


@pytest.mark.parametrize("samples", [1, 4, 50, 5000])
def test_singular_problems_give_the_minimum_norm_answer(samples):
    x, y = problem(samples, 8)
    x[:, 1], x[:, 2], x[:, 3] = 0.1, 0.7, x[:, 4]
    expected = np.linalg.pinv((x - x.mean(0)).numpy(), rcond=1e-10) @ (y - y.mean(0)).numpy()
    close(readout(8, 3, 0).fit(x, y).weight, expected.T, 1e-8)
    assert readout(8, 3, "auto").fit(x, y)(x).isfinite().all()


def test_tiny_variance_around_one_half_and_uneven_scales():
    signal = torch.randn(500, 6, dtype=torch.float64)
    y = signal @ rand(6, 3)
    for x in (0.5 + 1e-7 * signal, signal * torch.logspace(-8, 8, 6)):
        close(readout(ridge=0).fit(x, y)(x), y, 1e-6)


def candidate_ridges(x):
    return np.linalg.norm((x - x.mean(0)).numpy(), 2) ** 2 * np.logspace(-8, 2, 41)


@pytest.mark.parametrize("samples", [30, 200])
def test_auto_minimises_generalised_cross_validation(samples):
    x, y = problem(samples, 40, noise=2)
    centred, wanted = (x - x.mean(0)).numpy(), (y - y.mean(0)).numpy()

    def score(ridge):
        hat = centred @ np.linalg.solve(centred.T @ centred + ridge * np.eye(40), centred.T)
        return ((wanted - hat @ wanted) ** 2).sum() / (samples - 1 - np.trace(hat)) ** 2

    fitted = readout(40, 3, "auto").fit(x, y)
    assert fitted.fitted_ridge == pytest.approx(min(candidate_ridges(x), key=score))
    assert_solves(fitted, x, y, fitted.fitted_ridge)


def test_auto_is_nearly_exact_without_noise():
    x, y = problem(300, 40, noise=0)
    close(readout(40, 3, "auto").fit(x, y)(x), y, 1e-6)


def test_auto_minimises_held_out_error():
    x, y = problem(160, 40, noise=2)
    fitted = readout(40, 3, "auto")
    fitted.update(x[:60], y[:60])
    fitted.solve(validation=(x[60:], y[60:]))

    def score(ridge):
        return ((Ridge(ridge).fit(x[:60], y[:60]).predict(x[60:]) - y[60:].numpy()) ** 2).sum()

    assert fitted.fitted_ridge == pytest.approx(min(candidate_ridges(x[:60]), key=score))


@pytest.mark.parametrize("lower", [torch.nn.Module.float, torch.nn.Module.half])
def test_statistics_stay_float64(lower):
    x, y = problem()
    fitted = readout()
    fitted.update(x[:40], y[:40])
    with torch.autocast("cpu", torch.bfloat16):
        lower(fitted).update(x[40:], y[40:])
    assert_solves(fitted.double().solve(), x, y, 1e-7)


def test_state_first_touched_in_inference_mode_can_change_later():
    x, y = problem()
    with torch.inference_mode():
        fitted = readout().fit(x[:40], y[:40])
    fitted(x.clone().requires_grad_()).sum().backward()
    fitted.update(x[40:], y[40:])
    assert_solves(fitted.solve(), x, y, 1e-7)


@pytest.mark.parametrize("bias", [True, False])
def test_to_linear_is_a_trainable_copy(bias):
    x, y = problem()
    fitted = readout(6, 3, 50.0, bias).fit(x, y)
    linear, before = fitted.to_linear(), fitted(x)
    close(linear(x), before)
    loss = (linear(x) - y).square().mean()
    loss.backward()
    torch.optim.SGD(linear.parameters(), 0.05).step()
    assert (linear(x) - y).square().mean() < loss
    assert torch.equal(fitted(x), before)


def test_a_gram_matrix_beyond_memory_is_refused():
    with pytest.raises(MemoryError, match=r"8,000\.0 GB"):
        RidgeReadout(1_000_000, 1)


@pytest.mark.parametrize("ridge", [-1, "best", float("nan")])
def test_a_bad_ridge_is_named(ridge):
    with pytest.raises(ValueError, match=r"^ridge"):
        RidgeReadout(2, 1, ridge)
