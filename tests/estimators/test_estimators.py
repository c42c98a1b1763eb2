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
