"""The scikit-learn estimators."""

import numpy as np
import pandas as pd
import pytest
from equations import close
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from torch_eirc import auto_classify
from torch_eirc.estimators import EIReservoirClassifier, EIReservoirRegressor

GENERATOR = np.random.default_rng(0)
PITCH = GENERATOR.permutation(np.r_[np.linspace(0.3, 0.5, 18), np.linspace(0.8, 1.0, 18)])
ANGLE = np.outer(PITCH, np.arange(40)) + GENERATOR.uniform(0, 7, (36, 1))
X, Y = np.stack([np.sin(ANGLE), np.cos(ANGLE)], 2), np.where(PITCH > 0.6, "high", "low")
RAGGED = [rows[: 25 + k % 15] for k, rows in enumerate(X)]


@parametrize_with_checks([EIReservoirClassifier(), EIReservoirRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [EIReservoirClassifier, EIReservoirRegressor])
def test_its_check_of_column_names(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind())


def test_the_classifier_is_auto_classify_in_either_layout():
    expected = auto_classify(X, Y, seed=4).predict_proba(RAGGED)
    last = EIReservoirClassifier(random_state=4).fit(X, Y)
    first = EIReservoirClassifier(random_state=4, channels_first=True).fit(X.swapaxes(1, 2), Y)
    close(last.predict_proba(RAGGED), expected, 1e-6)
    close(first.predict_proba([rows.T for rows in RAGGED]), expected, 1e-6)


FORMS = {
    "table": X[:, :, 0],
    "channels": X,
    "nested lists": X.tolist(),
    "ragged": RAGGED,
    "ragged plain lists": [rows[:, 0].tolist() for rows in RAGGED],
    "Series of tables": pd.Series([pd.DataFrame(rows, columns=["a", "b"]) for rows in RAGGED]),
}


@pytest.mark.parametrize("data", FORMS.values(), ids=FORMS)
def test_cross_validation(data):
    scores = cross_val_score(
        EIReservoirClassifier(random_state=0), data, Y, cv=2, error_score="raise"
    )
    assert scores.tolist() == [1, 1]


def test_a_search_over_a_pipeline_of_the_regressor():
    pipeline = make_pipeline(FunctionTransformer(np.tanh), EIReservoirRegressor(random_state=0))
    targets = np.column_stack([1e9 + PITCH, 1e-6 / PITCH])
    search = GridSearchCV(pipeline, {"eireservoirregressor__hidden_size": [100, 720]}, cv=3)
    assert search.fit(X, targets).best_score_ > 0.95 and search.predict(X[:1]).shape == (1, 2)
    neurons = sum(layer.hidden_size for layer in search.best_estimator_[-1].model_.bank.layers)
    assert abs(neurons - search.best_estimator_[-1].hidden_size) <= 20


@pytest.mark.parametrize("kind", [EIReservoirClassifier, EIReservoirRegressor])
@pytest.mark.parametrize("turned", [X.swapaxes(1, 2), X[:, None, :, 0], [r.T for r in RAGGED]])
def test_the_other_layout_is_refused(kind, turned):
    model = kind().fit(X, PITCH > 0.6)
    with pytest.raises(ValueError, match=r"\(sequences, steps, channels\) with 2 channels"):
        model.predict(turned)
    with pytest.raises(ValueError, match="channels_first=True"):
        model.fit(turned, PITCH > 0.6)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_more_channels_than_steps_can_be_declared():
    wide = X.reshape(36, 4, 20)
    assert EIReservoirClassifier(channels_first=False).fit(wide, Y).model_.bank.channels == 20


@pytest.mark.parametrize("setting", [{"hidden_size": 0}, {"channels_first": "yes"}])
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        EIReservoirClassifier(**setting).fit(X, Y)


def nested(sequences, cell=pd.Series):
    """A row for each sequence, and in each cell one of its channels."""
    channels = {name: [cell(rows[:, k]) for rows in sequences] for k, name in enumerate("ab")}
    return pd.DataFrame({name: pd.Series(cells, dtype=object) for name, cells in channels.items()})


@pytest.mark.parametrize("kind", [EIReservoirClassifier, EIReservoirRegressor])
@pytest.mark.parametrize(
    ("data", "turned", "width"),
    [
        (X, None, 40),
        (X.swapaxes(1, 2), True, 2),
        (X.tolist(), None, 40),
        (RAGGED, None, 39),
        (nested(X), None, 2),
    ],
    ids=["3-D", "channels first", "nested lists", "ragged", "nested table"],
)
def test_every_fit_tells_the_width_of_its_x(kind, data, turned, width):
    model = kind(hidden_size=100, channels_first=turned).fit(data, PITCH > 0.6)
    assert model.n_features_in_ == make_pipeline(model).n_features_in_ == width


def test_only_a_table_of_numbers_binds_the_width():
    model = EIReservoirClassifier(random_state=0).fit(X[:, :, :1], Y)
    close(model.predict_proba(X[:, :30, 0]), model.predict_proba(X[:, :30, :1]))
    with pytest.raises(ValueError, match="30 features"):
        model.fit(X[:, :, 0], Y).predict(X[:, :30, 0])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("cell", "turned"), [(pd.Series, None), (np.array, True), (list, False)], ids=str
)
def test_a_nested_table_holds_the_same_sequences_as_a_list(cell, turned):
    expected, table = auto_classify(RAGGED, Y, seed=0).predict_proba(RAGGED), nested(RAGGED, cell)
    model = EIReservoirClassifier(random_state=0, channels_first=turned).fit(table, Y)
    assert model.feature_names_in_.tolist() == ["a", "b"]
    for data in (table, table.assign(note="text")[["b", "note", "a"]], table.to_numpy()):
        close(model.predict_proba(data), expected, 1e-6)
    close(auto_classify(table, Y, seed=0).predict_proba(table[["b", "a"]]), expected, 1e-6)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (pd.Series([1.0, 2.0]), "equally long"),
        (3.0, "equally long"),
        (np.ones((40, 2)), "equally long"),
        (pd.Series(["text"] * 40), "numbers"),
        (pd.Series([np.nan] * 40), "NaN|finite"),
    ],
)
def test_a_bad_cell_of_a_nested_table_is_named(cell, message):
    cells = nested(X).to_numpy(copy=True)
    cells[5, 1] = cell
    with pytest.raises(ValueError, match=rf"X\[5\].*({message})"):
        EIReservoirClassifier().fit(pd.DataFrame(cells), Y)
