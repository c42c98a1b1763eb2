"""`auto_classify` as a user meets it."""

import copy
import enum
import json
import math
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from equations import close
from torch.nn.utils.rnn import pack_sequence

from torch_eirc import AutoClassifier, auto_classify
from torch_eirc._inputs._ragged import as_ragged
from torch_eirc.auto.classify import _sequence_fit
from torch_eirc.nn.execution import _chunks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SAMPLES = Path(__file__).parents[2] / "formats" / "v2"


def tones(count, steps=40, noise=0.2, seed=0, classes=3):
    """Sequences (count, steps) of some pitches in any phase, and their classes."""
    generator, labels = np.random.default_rng(seed), np.arange(count) % classes
    angle = 0.3 * (labels[:, None] + 1) * np.arange(steps) + generator.uniform(0, 7, (count, 1))
    return np.sin(angle) + noise * generator.normal(size=angle.shape), labels


X, Y = tones(18)
NEW, TRUTH = tones(30, seed=1)
PAIRS = np.stack([X, tones(18, seed=2)[0][::-1]], 2)


@pytest.fixture(scope="module")
def model():
    return auto_classify(X, np.array(["low", "mid", "top"])[Y], seed=0)


def test_it_predicts_in_the_users_labels_with_probabilities_to_match(model):
    assert model.predict(NEW).tolist() == [["low", "mid", "top"][k] for k in TRUTH]
    proba = model.predict_proba(NEW)
    close(proba.sum(1), np.ones(30), 1e-6)
    assert proba.argmax(1).tolist() == TRUTH.tolist() and 0.8 < proba.amax(1).mean() < 0.99
    assert model.validation_accuracy == 1 and "classes=3" in repr(model)
    assert model.predict(NEW[1]) == model.predict(NEW[1, :, None]) == "mid"


Size = enum.Enum("Size", "SMALL MEDIUM LARGE")
LABELS = {
    "gaps": np.array([-5, 2**60 + 1, 7], np.int64)[Y],
    "bools": (Y > 0).tolist(),
    "floats": Y / 2,
    "tensor": torch.tensor(Y, dtype=torch.uint8) + 3,
    "tensors": list(torch.tensor(Y)),
    "bytes": np.array([b"a", b"\xff", b"c"])[Y],
    "dates": np.datetime64("2020-01-01") + Y,
    "mixed": [[1, "1", 2.5][k] for k in Y],
    "pandas text": pd.Series(np.array(["é", "b", "c"])[Y], dtype="string"),
    "categories": pd.Categorical.from_codes(Y, ["z", "y", "x", "unused"]),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_of_any_type_come_back_from_a_saved_model(labels, tmp_path):
    auto_classify(X, labels, seed=0).save(tmp_path / "model.pt")
    predicted = AutoClassifier.load(tmp_path / "model.pt").predict(X)
    assert list(predicted) == list(labels)
    assert torch.is_tensor(predicted) == torch.is_tensor(labels[0])


@pytest.mark.parametrize("classes", [list(Size), [(0, 1), (1, 0), (1, 1)]])
def test_labels_that_no_file_can_hold_still_work(classes, tmp_path):
    model = auto_classify(X, [classes[k] for k in Y], seed=0)
    assert copy.deepcopy(model).predict(X[:3]).tolist() == classes
    with pytest.raises(TypeError, match="pickle the model"):
        model.save(tmp_path / "model.pt")


FORMS = {
    "channel axis": X[:, :, None],
    "tensor with gradients": torch.tensor(X, requires_grad=True),
    "plain lists": X.tolist(),
    "list of columns": list(X[:, :, None]),
    "table": pd.DataFrame(X),
    "Series of arrays": pd.Series(list(X)),
    "packed": pack_sequence(list(torch.tensor(X)[:, :, None]), enforce_sorted=False),
    "far from zero": 1e9 + X,
    "huge": 1e200 * X,
    "tiny": 1e-200 * X,
}


@pytest.mark.parametrize("data", FORMS.values(), ids=FORMS)
def test_neither_container_nor_units_matter(data, model):
    close(auto_classify(data, Y, seed=0).predict_proba(data), model.predict_proba(X), 1e-3)


def test_a_prediction_does_not_depend_on_its_batch(model):
    lengths = [1, 2, 300, *np.random.default_rng(0).integers(3, 80, 297)]
    batch = [row[:length] for row, length in zip(tones(300, 300)[0], lengths, strict=True)]
    together = model(batch)
    for b in (0, 1, 2, 150, 299):
        close(model(batch[b]), together[b], 1e-6)
    usual = [30 < length < 60 for length in lengths]
    assert (together.argmax(1) == torch.arange(300) % 3)[usual].float().mean() > 0.95
    assert model(1e300 * NEW).isfinite().all()


def test_the_portable_back_end_and_float64_agree(model):
    other = copy.deepcopy(model)
    for layer in other.bank.layers:
        layer.backend = "torch"
    close(other.predict_proba(NEW), model.predict_proba(NEW), 1e-3)
    close(other.double().predict_proba(NEW), model.predict_proba(NEW), 1e-3)


def test_the_seed_alone_fixes_the_model(model, monkeypatch):
    monkeypatch.setattr(_chunks, "CHUNK_BYTES", 200_000)
    before = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        again = auto_classify(X, Y, seed=0)
    assert torch.equal(again(NEW), model(NEW)) and torch.equal(torch.get_rng_state(), before)
    first, second = auto_classify(X, Y), auto_classify(X, Y)
    torch.manual_seed(0)
    assert torch.equal(auto_classify(X, Y)(NEW), first(NEW))
    assert not torch.equal(first(NEW), second(NEW))


def test_threads_are_left_as_they_were_and_change_no_answer(model, threads):
    many = tones(900)[0]
    threads(1)
    alone = model(many)
    threads(2)
    with pytest.raises(ValueError, match="all alike"):
        auto_classify(X[[0] * 18], Y)
    close(torch.cat([model(many[:10]), model(many[10:])]), alone, 1e-6)
    assert torch.get_num_threads() == 2


def test_it_finds_the_channel_that_matters_and_ignores_a_constant_one():
    data, labels = np.random.default_rng(0).normal(size=(120, 40, 25)), np.arange(120) % 3
    data[:, :, 7], data[:, :, 0] = 1e-3 * tones(120, noise=0.7)[0], 5.0
    model = auto_classify(data[:60], labels[:60], seed=0)
    before = model(data[60:])
    assert (before.argmax(1).numpy() == labels[60:]).mean() > 0.9
    data[:, :, 0] = -3.0
    assert torch.equal(model(data[60:]), before)


def test_one_wild_value_does_not_drown_the_rest():
    data = X.copy()
    data[4, 9] = 1e12
    assert auto_classify(data, Y, seed=0).predict(NEW).tolist() == TRUTH.tolist()


def test_tables_are_read_by_column_name(tmp_path):
    tables = [pd.DataFrame(rows[: 30 + k % 7], columns=["a", "b"]) for k, rows in enumerate(PAIRS)]
    auto_classify(tables, Y, seed=0).save(tmp_path / "model.pt")
    model = AutoClassifier.load(tmp_path / "model.pt")
    expected = model([table.to_numpy() for table in tables])
    assert model.columns == ("a", "b") and expected.argmax(1).tolist() == Y.tolist()
    assert torch.equal(model([table[["b", "a"]] for table in tables]), expected)
    close(model(tables[4][["b", "a"]]), expected[4], 1e-6)


@pytest.mark.parametrize(("count", "steps"), [(3, 40), (4, 40), (6, 10_000)])
def test_one_or_two_sequences_of_a_class_are_enough(count, steps):
    model = auto_classify(*tones(count, steps, noise=0.05), seed=0)
    assert model.predict(tones(9, steps, noise=0.05, seed=1)[0]).tolist() == [0, 1, 2] * 3
    assert math.isnan(model.validation_accuracy) == (count == 3)


@pytest.mark.parametrize("steps", [1, 2])
def test_the_shortest_sequences(steps):
    noise, labels = tones(120, steps)
    data = labels[:, None] + 0.1 * noise
    predicted = auto_classify(data[:60], labels[:60], seed=0).predict(data[60:])
    assert predicted.shape == (60,) and (predicted == labels[60:]).mean() > 0.9


@pytest.mark.parametrize("channels", [1, 3])
def test_noise_gives_no_false_confidence(channels):
    data, labels = np.random.default_rng(0).normal(size=(300, 30, channels)), np.arange(100) % 2
    model = auto_classify(data[:100], labels, seed=0)
    assert model.validation_accuracy < 0.62 and model.predict_proba(data[100:]).amax(1).mean() < 0.6


@pytest.mark.parametrize(
    ("largest_solve", "features"), [(6000, 10_000), (300, 300)], ids=["dual", "from sums"]
)
def test_many_sequences_give_calibrated_probabilities(largest_solve, features, monkeypatch):
    monkeypatch.setattr(_sequence_fit, "LARGEST_SOLVE", largest_solve)
    monkeypatch.setattr(_sequence_fit, "WEIGHED_ON", 100)
    monkeypatch.setattr(_sequence_fit, "_SUMMED_AT_ONCE", 256)
    data, labels = tones(1500, 20, noise=1.3)
    model = auto_classify(data[:600], labels[:600], seed=0)
    confidence, predicted = model.predict_proba(data[600:]).max(1)
    accuracy = (predicted.numpy() == labels[600:]).mean()
    assert 0.65 < accuracy < 0.9 and model.weight.shape[1] == features
    assert abs(confidence.mean() - accuracy) < 0.05 > abs(model.validation_accuracy - accuracy)


def test_one_long_sequence_does_not_pad_all_the_others():
    ragged = as_ragged("sequences", [np.zeros((5, 4))] * 1000 + [np.zeros((100_000, 4))])
    chunks = list(ragged.chunks())
    assert sorted(torch.cat(chunks).tolist()) == [*range(1001)]
    assert sum(len(c) * int(ragged.lengths[c].max()) for c in chunks) < 17 * 100_000


def with_nan(data, *position):
    data = data.copy()
    data[position] = np.nan
    return data


REFUSED = [
    (with_nan(X, 3, 7), Y, r"nan at position \[3, 7\].*padding"),
    (list(with_nan(PAIRS, 3, 7, 1)), Y, r"sequences\[3\].*position \[7, 1\]"),
    (X[:, None, :], Y, "swapaxes"),
    (X[0], Y, "got one sequence"),
    ([], [], "at least one sequence"),
    ([X[0], X[1, :0]], [0, 1], r"sequences\[1\]: expected at least one"),
    ([PAIRS[0], PAIRS[1, :, :1]], [0, 1], r"sequences\[1\]: expected 2 features"),
    ([PAIRS, PAIRS], [0, 1], "got batches"),
    (X.astype(str), Y, "real numbers"),
    (np.ones((18, 9)), Y, "same values at every step"),
    (X[[0] * 18], Y, "all alike"),
    (X, Y[1:], "one for each of the 18 sequences"),
    (X, np.eye(3)[Y], "argmax"),
    (X, ["a"] * 18, "at least 2 classes"),
    (X, with_nan(Y * 1.0, 4), "nan at position 4"),
    (X, ["a", None] * 9, "None at position 1"),
    (X, pd.array(["a", "b", None] * 6, "string"), "<NA> at position 2"),
    (NEW, NEW[:, 0], "EIReservoirRegressor"),
]


@pytest.mark.parametrize(("sequences", "labels", "message"), REFUSED)
def test_bad_input_is_refused(sequences, labels, message):
    with pytest.raises(ValueError, match=message):
        auto_classify(sequences, labels)


def test_doubtful_input_is_pointed_out(model):
    with pytest.warns(UserWarning, match=r"2 steps of 40 channels.*swapaxes"):
        auto_classify(PAIRS.swapaxes(1, 2), Y)
    with pytest.warns(UserWarning, match="does not line up"):
        auto_classify(pd.DataFrame(X), pd.Series(Y).sort_values())
    with pytest.raises(ValueError, match=r"expected 1 features.*time before features"):
        model.predict(NEW[:, None, :])
    with pytest.raises(ValueError, match="finite"):
        model.predict(with_nan(NEW, 0, 0))


def test_copies_and_states_are_whole(model, tmp_path):
    model.save(tmp_path / "model.pt")
    other = auto_classify(5 * NEW + 1, TRUTH, seed=3)
    other.load_state_dict(torch.load(tmp_path / "model.pt", weights_only=True)["state"])
    loaded = AutoClassifier.load(tmp_path / "model.pt")
    for twin in (loaded, other, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(NEW), model(NEW)) and repr(twin) == repr(model)
        assert twin.classes.tolist() == ["low", "mid", "top"]


DAMAGE = {
    "bank.kept": lambda kept: kept + 10**6,
    "bank.spread": lambda spread: 0 * spread,
    "bank.views": lambda views: views.flip(0),
    "weight": lambda weight: weight[:, 1:],
    "classes": lambda text: text[:-3],
    "format_version": lambda version: version + 1,
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_file_is_refused(name, model, tmp_path):
    model.save(tmp_path / "model.pt")
    content = torch.load(tmp_path / "model.pt")
    content["state"][name] = DAMAGE[name](content["state"][name])
    torch.save(content, tmp_path / "model.pt")
    with pytest.raises(ValueError, match="damaged model"):
        AutoClassifier.load(tmp_path / "model.pt")


def test_a_refused_state_leaves_the_model_as_it_was(model):
    two_classes = auto_classify(NEW, TRUTH > 0, seed=1)
    before = two_classes(NEW)
    with pytest.raises(RuntimeError, match="size mismatch"):
        two_classes.load_state_dict(model.state_dict())
    assert torch.equal(two_classes(NEW), before)


def test_the_released_file_answers_as_it_did():
    model = AutoClassifier.load(SAMPLES / "auto_classify.pt")
    expected = json.loads((SAMPLES / "auto_classify.json").read_text())
    data = np.sin(np.outer([0.3, 0.6, 0.9], np.arange(25)))
    assert model.predict(data).tolist() == ["low", "mid", "top"]
    close(model.predict_proba(data), expected, 1e-4)


def test_it_needs_neither_scikit_learn_nor_pandas():
    program = """if True:
        import sys
        sys.modules.update(sklearn=None, pandas=None)
        import torch_eirc
        print(torch_eirc.auto_classify([[0, 1, 2], [2, 1, 0]], ["up", "down"]).predict([0, 1, 2]))
        import torch_eirc.estimators
    """
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout == "up\n" and "pip install scikit-learn" in result.stderr
