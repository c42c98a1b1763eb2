"""`fit_field` on lattices whose laws are known, and its patches against NumPy's padding."""

import copy

import numpy as np
import pytest
import torch
from equations import close
from hypothesis import given
from hypothesis import strategies as st

from torch_eirc import DivergenceWarning
from torch_eirc.dynamics import FieldModel, fit_field, lyapunov_spectrum
from torch_eirc.dynamics._stencil import WALLS, Stencil

PADDING = {
    "even": ("reflect", {}),
    "half": ("symmetric", {}),
    "odd": ("reflect", {"reflect_type": "odd"}),
}


def lattice(steps, *grid, seed=0, pad="wrap"):
    """Kaneko's coupled logistic maps, which are chaotic."""
    field, snapshots = np.random.default_rng(seed).uniform(-0.5, 0.5, grid), []
    for _ in range(20 + steps):
        snapshots.append(field := lattice_step(field, pad))
    return np.array(snapshots[20:])


def lattice_step(field, pad="wrap"):
    wide, inner = np.pad(1 - 2 * field**2, 1, pad), (slice(1, -1),) * field.ndim
    around = [np.roll(wide, s, axis)[inner] for axis in range(field.ndim) for s in (-1, 1)]
    return 0.6 * wide[inner] + 0.4 * np.mean(around, 0)


LINE = lattice(400, 12)


@pytest.fixture(scope="module")
def model():
    return fit_field(300 + 20 * LINE[:300], seed=0)


@given(
    grid=st.lists(st.integers(7, 9), min_size=1, max_size=2),
    periodic=st.lists(st.booleans(), min_size=2, max_size=2),
    reach=st.integers(1, 3),
    stride=st.integers(1, 2),
    wall=st.sampled_from(WALLS),
)
def test_patches_are_windows_of_the_padded_field(grid, periodic, reach, stride, wall):
    stencil, field = Stencil(periodic[: len(grid)], reach, stride, wall), np.random.rand(*grid, 2)
    wide, halo, offsets = field, reach * stride, stride * stencil.offsets().numpy()
    for axis, wraps in enumerate(stencil.periodic):
        mode, options = ("wrap", {}) if wraps else PADDING[wall]
        wide = np.pad(wide, [(halo * (k == axis),) * 2 for k in range(field.ndim)], mode, **options)
    places = np.array(list(np.ndindex(*grid)))[:, None] + offsets
    expected = wide[tuple(np.moveaxis(places + halo, 2, 0))]
    found = stencil.patches(grid, torch.arange(np.prod(grid))).of(torch.tensor(field).view(-1, 2))
    found = found[:, : expected[0].size].view(expected.shape)
    # Past two walls at once, NumPy turns the field over twice, and the stencil once.
    outside = ((places < 0) | (places >= grid)) & ~np.array(stencil.periodic)
    compared = (outside.sum(2) < 2) | (wall != "odd")
    close(found[compared], expected[compared])


def test_it_forecasts_a_chaotic_lattice_of_any_size(model):
    close(model.forecast(300 + 20 * LINE[:350], 5), 300 + 20 * LINE[350:355], 0.1)
    longer = 300 + 20 * lattice(25, 50, seed=1)
    close(model.forecast(longer[:20], 5), longer[20:], 0.1)
    assert model.report["validation_error"][0] < 1e-3


def test_a_periodic_forecast_shifts_with_its_history(model):
    history = 300 + 20 * LINE[:20]
    close(model.forecast(np.roll(history, 5, 1), 4), model.forecast(history, 4).roll(5, 1), 1e-6)


def test_two_channels_on_a_plane_with_walls_from_several_runs():
    def run(steps, seed):
        return np.stack([lattice(steps, 7, 6, seed=seed, pad="edge")] * 2, 3) * [1, -1e3]

    fitted, truth = (
        fit_field([run(60, 0), run(40, 1)], periodic=False, channels=True, seed=0),
        run(12, 2),
    )
    forecast = fitted.forecast(torch.tensor(truth[:10]).float(), 2)
    assert forecast.dtype == torch.float32
    close(forecast / torch.tensor([1, -1e3]), truth[10:] / [1, -1e3], 0.1)


def test_it_remembers_what_a_snapshot_does_not_show():
    """The wave equation between fixed ends: one snapshot lacks the velocity."""
    waves = [np.pad(np.random.default_rng(0).normal(size=22), 1)] * 2
    for _ in range(300):
        waves.append(2 * waves[-1] - waves[-2] + 0.5 * np.pad(np.diff(waves[-1], 2), 1))
    waves = np.array(waves)
    fitted = fit_field(waves[:280], periodic=False, seed=0)
    assert np.abs(fitted.forecast(waves[:290], 3).numpy() - waves[290:293]).mean() < 0.05
    with pytest.warns(UserWarning, match="give a longer history"):
        fitted.forecast(waves[:1], 1)


def test_gradients_reach_the_history(model):
    history = torch.tensor(300 + 20 * LINE[:8], requires_grad=True)
    check = torch.autograd.gradcheck
    assert check(lambda h: model(h, 2), history, eps=1e-3, atol=1e-3, fast_mode=True)


def test_the_spectrum_is_that_of_the_true_lattice(model):
    field, basis, total = LINE[-1], np.eye(12), 0
    mixing = 0.6 * np.eye(12) + 0.2 * (np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0))
    for _ in range(5000):
        basis, growth = np.linalg.qr(mixing * (-4 * field) @ basis)
        field, total = lattice_step(field), total + np.log(np.abs(growth.diagonal()))
    close(lyapunov_spectrum(model, 300 + 20 * LINE, 4, steps=1000), total[:4] / 5000, 0.04)


def test_saving_changes_nothing(model, tmp_path):
    model.save(tmp_path / "line.pt")
    loaded = FieldModel.load(tmp_path / "line.pt")
    close(loaded.forecast(300 + 20 * LINE, 3), model.forecast(300 + 20 * LINE, 3), 0)
    assert loaded.report == model.report


def test_a_forecast_reads_no_value_and_stays_on_its_device(model):
    future = copy.deepcopy(model).to("meta").forecast(torch.empty(9, 20, device="meta"), 3)
    assert future.is_meta and future.shape == (3, 20)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_it_fits_and_forecasts_on_a_gpu():
    line = torch.tensor(LINE, device="cuda")
    close(fit_field(line[:300], seed=0).forecast(line[:350], 5), line[350:355], 0.01)


def test_divergence_and_doubtful_lists_are_warned_of(model):
    with pytest.warns((UserWarning, DivergenceWarning)) as caught:
        assert (model.forecast(300 + 60 * LINE, 30) - 300).abs().max() < 80
    assert [warning.category for warning in caught] == [UserWarning, DivergenceWarning]
    with pytest.warns(UserWarning, match="8 tables as snapshots"):
        still = fit_field([np.full((4, 4), 2.0)] * 8)
    close(still.forecast(np.full((8, 4, 4), 2), 3), np.full((3, 4, 4), 2), 1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: fit_field(LINE[:, 0]), r"expected shape \(T, X\) or \(T, X, Y\)"),
        (lambda m: fit_field(LINE[:5]), "at least 8 snapshots"),
        (lambda m: fit_field(np.ones((20, 9, 9, 2))), "channels=True"),
        (lambda m: fit_field(np.ones((20, 9, 2))), "channels=True"),
        (lambda m: fit_field(np.where(LINE > 0.9, np.nan, LINE)), "expected finite"),
        (lambda m: fit_field([LINE, LINE[:, 1:]]), "one grid"),
        (lambda m: fit_field(LINE, periodic=[True, False]), "periodic"),
        (lambda m: fit_field(LINE, periodic="no"), "periodic"),
        (lambda m: m.forecast(LINE[-1], 3), r"expected shape \(T, X\)"),
        (lambda m: m.forecast(LINE[:0], 3), r"expected shape \(T, X\)"),
        (lambda m: m.forecast(LINE, 0), "horizon"),
    ],
)
def test_mistakes_are_named(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)
