"""One table of users' containers, run against every entry point that takes sequences."""

import numpy as np
import pandas as pd
import pytest
import torch
from equations import Equations, close, varied_layer
from lightning_helpers import QUIET, trainer
from torch.nn.utils.rnn import pack_sequence

import torch_eirc as eirc
from torch_eirc.diagnostics import lyapunov_exponent

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.filterwarnings(QUIET)]

# Small whole numbers, which every dtype holds exactly.
A, B = (np.random.default_rng(seed).integers(0, 3, (40, 2)).astype(float) for seed in (0, 1))
ONE, OTHER = A[:, :1], B[:, :1]
DAYS = pd.date_range("2020", periods=40)

# What is passed, and the (T, F) sequences that it means.
CASES = {
    "array": (A, [A]),
    "tensor": (torch.tensor(A), [A]),
    "integers": (A.astype(np.int8), [A]),
    "reversed view": (A[::-1].copy()[::-1], [A]),
    "flat array": (ONE[:, 0], [ONE]),
    "list of numbers": (ONE[:, 0].tolist(), [ONE]),
    "list of plain rows": (A.tolist(), [A]),
    "list of one-entry arrays": (list(ONE), [ONE]),
    "list of one-entry tensors": (list(torch.tensor(ONE)), [ONE]),
    "Series": (pd.Series(ONE[:, 0], DAYS), [ONE]),
    "DataFrame": (pd.DataFrame(A, DAYS), [A]),
    "nullable DataFrame": (pd.DataFrame(A).astype("Int64"), [A]),
    "batch": (np.stack([A, B]), [A, B]),
    "nested batch": (np.stack([A, B]).tolist(), [A, B]),
    "list of arrays": ([A, B], [A, B]),
    "list of one array": ([A], [A]),
    "tuple of flat arrays": ((ONE[:, 0], OTHER[:, 0]), [ONE, OTHER]),
    "two plain series": ([ONE[:, 0].tolist(), OTHER[:, 0].tolist()], [ONE, OTHER]),
    "ragged arrays": ([A, B[:30]], [A, B[:30]]),
    "ragged plain series": ([ONE[:, 0].tolist(), OTHER[:30, 0].tolist()], [ONE, OTHER[:30]]),
    "ragged DataFrames": ([pd.DataFrame(A), pd.DataFrame(B[:30])], [A, B[:30]]),
    "packed": (pack_sequence([torch.tensor(B[:30]), torch.tensor(A)], False), [B[:30], A]),
}
REFUSED = {
    "newest first": (pd.DataFrame(A, DAYS[::-1]), "sort_index"),
    "newest first, listed": ([pd.DataFrame(A, DAYS[::-1])], "sort_index"),
    "date column": (pd.DataFrame({"day": DAYS, "x": A[:, 0]}), "column 'day'.*set_index"),
    "text column": (pd.DataFrame({"x": A[:, 0], "id": "a"}), "column 'id' holds.*'a'"),
    "text": (np.full((40, 2), "up"), "values such as 'up'"),
    "path": ("series.csv", "read_series"),
    "complex": (A * 1j, "real numbers"),
    "other channels": ([A, ONE], r"\[1\]: expected 2 features"),
    "no steps": (A[:0], "at least one sequence and one step"),
    "four axes": (A[None, None], "merge batch axes"),
}


def layer_for(width):
    return varied_layer(size=9, channels=width)


def mean_rates(sequences):
    equations = Equations(layer_for(sequences[0].shape[1]))
    return np.stack([equations.run(x)[0].mean(0) for x in sequences])


def adapted(sequences):
    equations = Equations(layer_for(sequences[0].shape[1]))
    equations.adapt(sequences)
    return equations.weight


def ridge_weight(sequences):
    equations = Equations(layer_for(sequences[0].shape[1]))
    x, y = np.concatenate([equations.run(s)[0] for s in sequences]), np.concatenate(sequences)
    x = x - x.mean(0)
    return np.linalg.solve(x.T @ x + np.eye(9), x.T @ y).T


def adapt(data, width):
    layer = layer_for(width)
    layer.adapt(data)
    return layer.weight_matrix()


def computer(width):
    return eirc.ReservoirComputer(layer_for(width), eirc.RidgeReadout(9, width, 1.0).double())


def module(data, width):
    model = computer(width)
    fitted = eirc.ReservoirModule(model.layer, model.readout, "none")
    trainer().fit(fitted, torch.utils.data.DataLoader([0], None, collate_fn=lambda _: (data, data)))
    return fitted.model.readout.weight


def classifier(data, width):
    model = eirc.ReservoirClassifier(layer_for(width), eirc.RidgeReadout(9, 2))
    return model.features(data).view(-1, 9)


def data_module(data, width):
    loader = eirc.TimeSeriesDataModule(data, data, normalize=False).predict_dataloader()
    return torch.cat([x for (x,) in loader.dataset])


def auto(data, width):
    model = eirc.auto_fit(data, data, hidden_size=2, seed=0)
    return [model.layer.input_size, model.readout.out_features, model.readout.sample_count]


def auto_counts(sequences):
    lengths, width = [len(x) for x in sequences], sequences[0].shape[1]
    return [width, width, sum(lengths) - len(lengths) * (int(np.median(lengths)) // 10)]


def ensemble(data, width):
    return eirc.EIReservoirEnsemble([layer_for(width)]).fit(data, data, ridge=1.0).readout_weight[0]


def diagnostic(data, width):
    return lyapunov_exponent(layer_for(width), data, 5)


# Each entry point, what it should give for the sequences, and the ones that it takes.
ENTRIES = {
    "adapt": (adapt, adapted, None),
    "fit": (lambda data, width: computer(width).fit(data, data).readout.weight, ridge_weight, None),
    "Lightning": (module, ridge_weight, None),
    "classifier": (classifier, mean_rates, None),
    "data module": (data_module, np.concatenate, None),
    "auto_fit": (auto, auto_counts, None),
    "ensemble": (ensemble, ridge_weight, "one length"),
    "diagnostics": (diagnostic, lambda xs: diagnostic(xs[0], xs[0].shape[1]), "one sequence"),
}


@pytest.mark.filterwarnings("ignore:.*LeafSpec")
@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("case", CASES)
def test_a_container_means_the_same_everywhere(case, entry):
    (data, sequences), (call, expected, limit) = CASES[case], ENTRIES[entry]
    width, ragged = sequences[0].shape[1], len({len(x) for x in sequences}) > 1
    if (limit and ragged) or (limit == "one sequence" and len(sequences) > 1):
        with pytest.raises(ValueError, match=r"one length|one sequence"):
            call(data, width)
    else:
        close(call(data, width), expected(sequences))


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("case", REFUSED)
def test_a_bad_container_gets_the_same_advice_everywhere(case, entry):
    data, message = REFUSED[case]
    with pytest.raises(ValueError, match=message):
        ENTRIES[entry][0](data, 2)


@pytest.mark.parametrize("entry", ["adapt", "fit", "classifier", "ensemble"])
def test_a_known_width_settles_a_list_of_row_arrays(entry):
    call, expected, _ = ENTRIES[entry]
    close(call(list(A), 2), expected([A]))


@pytest.mark.parametrize(
    ("data", "message", "channels"),
    [
        (list(np.random.default_rng(0).random((40, 5))), "as 40 sequences", (1, 1)),
        (np.random.default_rng(0).random((30, 50)), "30 steps of 50 channels", (50, 50)),
        (np.random.default_rng(0).random((30, 20)).tolist(), "30 items of 20 numbers", (20, 1)),
        (pd.DataFrame(A, DAYS[np.r_[:20, 18:38]]), "backward at 1 of 40 rows", (2, 2)),
    ],
)
def test_a_doubtful_container_warns_and_keeps_its_released_meaning(data, message, channels):
    with pytest.warns(UserWarning, match=message) as caught:
        assert eirc.auto_fit(data, hidden_size=2).layer.input_size == channels[0]
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=message):
        assert eirc.TimeSeriesDataModule(data).input_size == channels[1]


def test_the_layer_itself_takes_only_what_torch_modules_take():
    with pytest.raises(TypeError, match=r"torch\.as_tensor"):
        layer_for(2)(A)
