import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.utils.rnn import PackedSequence, unpack_sequence

import torch_eirc
from torch_eirc import TimeSeriesDataModule
from torch_eirc.data import make_task

RAMP = np.arange(100.0)


def sequences(loader):
    """The samples of a loader, one tuple for each sequence."""
    for batch in loader:
        parts = [unpack_sequence(p) if isinstance(p, PackedSequence) else p for p in batch]
        yield from zip(*parts, strict=True)


def used(loader):
    """Inputs and targets at the unmasked steps."""
    pairs = [(x[mask], y[mask]) for x, y, mask in sequences(loader)]
    return tuple(torch.cat(part) for part in zip(*pairs, strict=True))


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [
        ("MemoryCapacityDataModule", "memory", {"max_delay": 3}),
        ("NARMA10DataModule", "narma10", {}),
        ("MackeyGlassDataModule", "mackey-glass", {"sample_interval": 0.1}),
        ("LorenzDataModule", "lorenz", {"horizon": 20}),
    ],
)
def test_task_modules_serve_the_generated_splits(module, name, extra):
    data, task = getattr(torch_eirc, module)(seed=3, **extra), make_task(name, 3, **extra)
    loaders = [data.train_dataloader(), data.val_dataloader(), data.test_dataloader()]
    for loader, split in zip(loaders, [task.train, task.validation, task.test], strict=True):
        inputs, targets = used(loader)
        assert torch.equal(inputs, split.inputs[500:])
        assert torch.equal(targets, split.targets[500:])
    assert torch.equal(next(iter(data.adapt_dataloader()))[0][0], task.adapt.inputs)
    assert (data.input_size, data.output_size) == (1, targets.shape[1])


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    lengths=st.lists(st.integers(30, 80), min_size=1, max_size=4),
    horizon=st.integers(1, 5),
    washout=st.integers(0, 9),
    window=st.none() | st.integers(1, 30),
    batch_size=st.integers(1, 4),
)
def test_each_target_is_used_once_in_time_order(lengths, horizon, washout, window, batch_size):
    series = [1000.0 * index + np.arange(length) for index, length in enumerate(lengths)]
    options = {"horizon": horizon, "washout": washout, "window": window, "batch_size": batch_size}
    data = TimeSeriesDataModule(series, normalize=False, **options)
    loaders = [data.train_dataloader(), data.val_dataloader(), data.test_dataloader()]
    for x, y, mask in (sample for loader in loaders for sample in sequences(loader)):
        assert torch.equal(x + horizon, y)
        assert (x.diff(dim=0) == 1).all()
        assert mask.tolist() == [step >= washout for step in range(len(x))]
    targets = torch.cat([used(loader)[1] for loader in loaders]).flatten()
    for index, values in enumerate(series):
        assert targets[targets // 1000 == index].tolist() == values[washout + horizon :].tolist()


def test_scaling_ignores_held_out_data_and_can_be_undone():
    frame = pd.DataFrame({"ramp": RAMP, "flat": 7})
    data = TimeSeriesDataModule(frame, -2 * RAMP, washout=0)
    inputs, targets = used(data.train_dataloader())
    np.testing.assert_allclose(inputs, np.stack([RAMP[:80] / 79, np.zeros(80)], 1))
    np.testing.assert_allclose(targets[:, 0], 1 - RAMP[:80] / 79, atol=1e-15)
    inputs, targets = used(data.test_dataloader())
    assert torch.equal(inputs, data.scale_inputs(frame[90:]))
    np.testing.assert_allclose(data.unscale_targets(targets)[:, 0], -2 * RAMP[90:])
    assert len(next(iter(data.adapt_dataloader()))[0][0]) == 80
    with pytest.raises(ValueError, match="expected 2 channels"):
        data.scale_inputs(RAMP[:, None])


@pytest.mark.parametrize(
    "form",
    [
        RAMP.tolist(),
        RAMP.astype(np.int16),
        RAMP[::-1].copy()[::-1],
        torch.tensor(RAMP, dtype=torch.bfloat16, requires_grad=True),
        torch.tensor(RAMP).reshape(1, 100, 1),
        [torch.tensor(RAMP, requires_grad=True)],
        pd.Series(RAMP, pd.date_range("2020-01-01", periods=100)),
        [pd.DataFrame({"x": pd.array(RAMP, dtype="Int64")})],
    ],
)
def test_every_form_of_data_gives_the_same_batches(form):
    inputs, targets = used(TimeSeriesDataModule(form).val_dataloader())
    np.testing.assert_allclose(inputs[:, 0], RAMP[79:89] / 79)
    np.testing.assert_allclose(targets[:, 0], RAMP[80:90] / 79)


def test_missing_targets_are_masked_and_gaps_filled_only_on_request():
    gaps = np.isin(RAMP, [10, 11, 95])
    series = np.ma.masked_array(RAMP, gaps)
    with pytest.raises(ValueError, match=r"step 10, channel 0.*fill_gaps=True"):
        TimeSeriesDataModule(series)
    data = TimeSeriesDataModule(series, washout=0, normalize=False, fill_gaps=True)
    ((inputs, targets, mask),) = sequences(data.train_dataloader())
    assert inputs[8:13, 0].tolist() == [8, 9, 9, 9, 12]
    assert (~mask).nonzero().flatten().tolist() == [9, 10]
    assert targets.isfinite().all()
    assert 95 not in used(data.test_dataloader())[1]


def test_a_saved_scaling_replaces_the_own():
    data = TimeSeriesDataModule(5 * RAMP)
    state = TimeSeriesDataModule(RAMP).state_dict()
    data.load_state_dict(state)
    np.testing.assert_allclose(used(data.test_dataloader())[1][:, 0], 5 * RAMP[90:] / 79)
    with pytest.raises(ValueError, match="version"):
        data.load_state_dict(state | {"version": 99})
    with pytest.raises(ValueError, match="channels"):
        TimeSeriesDataModule(np.ones((100, 2))).load_state_dict(state)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([[]], {}, "empty batch"),
        (["series.csv"], {}, "read_series"),
        ([RAMP * 1j], {}, "real numbers"),
        ([pd.DataFrame({"day": pd.date_range("2020", periods=100), "x": RAMP})], {}, "date col"),
        ([pd.Series(RAMP, pd.date_range("2020", periods=100)[::-1])], {}, "sort_index"),
        ([[np.ones((50, 2)), np.ones((50, 3))]], {}, r"inputs\[1\]: expected 2 features"),
        ([RAMP, RAMP[1:]], {}, "100 steps, got 1 of 99"),
        ([[RAMP, RAMP], RAMP], {}, "2 sequences of 100 steps, got 1 of"),
        ([RAMP, np.where(RAMP == 4, np.inf, RAMP)], {}, "targets has an infinite.*step 4"),
        ([RAMP, np.where(RAMP < 80, np.nan, RAMP)], {}, "all missing"),
        ([np.where(RAMP < 1, np.nan, RAMP)], {"fill_gaps": True}, "none before it"),
        ([RAMP], {"horizon": 0}, "horizon"),
        ([RAMP], {"washout": 79}, "leaves none to fit"),
        ([RAMP], {"window": 0}, "window"),
        ([RAMP], {"test_fraction": 0.9}, "sum to less than 1"),
        ([RAMP], {"test_fraction": 0}, "raise test_fraction"),
    ],
)
def test_bad_data_and_settings_are_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        TimeSeriesDataModule(*arguments, **options).test_dataloader()
