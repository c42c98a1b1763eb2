"""`auto_classify`'s method under scikit-learn's interface, for labels and for numbers."""

from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Tags, assert_all_finite, check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from ..auto.classify._classify import fit_classifier
from ..auto.classify._sequence_fit import fit_regressor
from ._base import SequenceEstimator


class EIReservoirClassifier(ClassifierMixin, SequenceEstimator):
    """Classifies whole sequences, as `auto_classify` does.

    X is (sequences, steps) for one channel, (sequences, steps, channels), or a list of (steps,) or
    (steps, channels) arrays of any lengths. As everywhere in scikit-learn, a 2-D X must keep the
    width that it had in `fit`.

    Args:
        hidden_size: About how many neurons the reservoirs have together. `None` is 1,100 to 3,300,
            by the number of channels.
        channels_first: True reads channels before steps, as aeon and sktime store them, and False
            after. `None` is False, but refuses to fit more channels than steps.
        random_state: Fixes the result. An integer acts as the `seed` of `auto_classify`.

    Attributes:
        classes_: The labels, in the order of the columns of `predict_proba`.
        model_: The fitted `AutoClassifier`.

    Example:
        >>> X = np.sin(np.outer([0.2, 0.9, 0.25, 1.0, 0.22, 0.95], np.arange(40)))
        >>> EIReservoirClassifier(random_state=0).fit(X[:4], list("abab")).predict(X[4:]).tolist()
        ['a', 'b']
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to one label for each sequence."""
        sequences = self._training_sequences(X, y)
        labels = column_or_1d(y, warn=True)
        assert_all_finite(labels, input_name="y")
        check_classification_targets(labels)
        model = fit_classifier(sequences, labels, self._seed(), self.hidden_size)
        self.model_, self.classes_ = model, model.classes
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the likeliest label of each sequence."""
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each class's probability, (sequences, classes)."""
        return softmax(self._outputs(X), axis=1)


class EIReservoirRegressor(RegressorMixin, SequenceEstimator):
    """Predicts one number, or one row of numbers, from each whole sequence.

    It has the parameters of `EIReservoirClassifier` and reads X alike. For an output at every
    step, or a forecast, use `auto_fit`.

    Example:
        >>> pitch = np.linspace(0.2, 1.0, 41)
        >>> X = np.sin(np.outer(pitch, np.arange(40)))
        >>> model = EIReservoirRegressor(random_state=0).fit(X[::2], pitch[::2])
        >>> bool(model.score(X[1::2], pitch[1::2]) > 0.99)
        True
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to `y`, (sequences,) or (sequences, outputs), in any units."""
        sequences = self._training_sequences(X, y)
        values = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
        if len(values) != len(sequences):
            raise ValueError(
                f"y: expected a value for each of the {len(sequences)} sequences, got {len(values)}"
            )
        self._target_shape = values.shape[1:]
        self._target_scaler = StandardScaler().set_output(transform="default")
        scaled = self._target_scaler.fit_transform(values.reshape(len(values), -1))
        self.model_ = fit_regressor(sequences, scaled, self._seed(), self.hidden_size)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the values for each sequence, shaped as `y` was."""
        scaled = self._outputs(X)
        return self._target_scaler.inverse_transform(scaled).reshape(-1, *self._target_shape)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
