"""`auto_classify`'s method under scikit-learn's interface, for labels and for numbers."""

import numbers
from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Tags, assert_all_finite, check_array, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._inputs._ragged import Ragged, as_ragged, holds_sequences
from ..auto.classify._classify import fit_classifier
from ..auto.classify._sequence_fit import fit_regressor
from ..nn.pooling._nested import is_nested, unnested
from ..nn.pooling._sequence_model import SequenceModel

_DTYPES = [np.float64, np.float32]
_LAYOUTS = {False: "(sequences, steps, channels)", True: "(sequences, channels, steps)"}


class SequenceEstimator(BaseEstimator):
    """The parameters, which `EIReservoirClassifier` describes, and the reading of X."""

    model_: SequenceModel
    _any_width = False  # true after a fit on anything but a table of numbers

    def __init__(
        self,
        *,
        hidden_size: int | None = None,
        channels_first: bool | None = None,
        random_state: Any = None,
    ) -> None:
        self.hidden_size = hidden_size
        self.channels_first = channels_first
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _training_sequences(self, X: Any, y: Any) -> Ragged:
        if self.channels_first not in (None, False, True):
            raise ValueError(
                f"channels_first: expected True, False or None, got {self.channels_first!r}"
            )
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        for learned in ("model_", "n_features_in_", "feature_names_in_", "_any_width"):
            self.__dict__.pop(learned, None)
        data = self._steps_first(X, fitting=True)
        steps, channels = _largest_shape(data)
        if self.channels_first is None and channels > steps and not is_nested(X):
            raise ValueError(
                f"X: expected the layout {_LAYOUTS[False]}, got {steps} steps of {channels} "
                f"channels. Pass channels_first=True for {_LAYOUTS[True]}, as in aeon and sktime, "
                "or channels_first=False if the channels do outnumber the steps"
            )
        sequences = as_ragged("X", data)
        if not hasattr(self, "n_features_in_"):
            self._any_width = True
            if is_nested(X):
                validate_data(self, X, skip_check_array=True)  # which records its columns
            else:
                self.n_features_in_ = max(map(len, X)) if isinstance(data, list) else X.shape[1]
        return sequences

    def _outputs(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        data, known = self._steps_first(X, fitting=False), self.model_.bank.channels
        channels = _largest_shape(data)[1]
        if channels != known and self.model_.columns is None:
            raise ValueError(
                f"X: expected the layout {_LAYOUTS[bool(self.channels_first)]} with {known} "
                f"channels, as in fit, got {channels} channels"
            )
        sequences = as_ragged("X", data, known, self.model_.weight.device, self.model_.columns)
        return self.model_(sequences).cpu().double().numpy()

    def _steps_first(self, X: Any, fitting: bool) -> Any:
        """A (B, T, F) array, or a list of sequences."""
        if is_nested(X):
            return unnested("X", X, None if fitting else self.model_.columns)
        if holds_sequences(X) and not _is_plain_table(X):
            items = (item if hasattr(item, "ndim") else np.asarray(item) for item in X)
            turn = bool(self.channels_first)
            return [item.T if turn and item.ndim == 2 else item for item in items]
        if getattr(X, "ndim", None) == 3:
            array = check_array(X, dtype=_DTYPES, allow_nd=True, input_name="X")
            return array.swapaxes(1, 2) if self.channels_first else array
        if self._any_width:
            return check_array(X, dtype=_DTYPES, input_name="X")[:, :, None]
        fewest = 2 if fitting else 1
        table = validate_data(self, X, reset=fitting, dtype=_DTYPES, ensure_min_samples=fewest)
        return table[:, :, None]


class EIReservoirClassifier(ClassifierMixin, SequenceEstimator):
    """Classifies whole sequences, as `auto_classify` does.

    X is (sequences, steps) for one channel, (sequences, steps, channels), a list of (steps,) or
    (steps, channels) arrays of any lengths, or a DataFrame with a column for each channel and a
    Series in each cell. As everywhere in scikit-learn, a table of numbers must keep the width that
    it had in `fit`.

    Args:
        hidden_size: About how many neurons the reservoirs have together. `None` is 1,100 to 3,300,
            by the number of channels.
        channels_first: True reads channels before steps, as aeon and sktime store them, and False
            after. `None` is False, but refuses to fit more channels than steps.
        random_state: Fixes the result. An integer acts as the `seed` of `auto_classify`.

    Attributes:
        classes_: The labels, in the order of the columns of `predict_proba`.
        n_features_in_: The length of the second axis of X in `fit`; for a list, the greatest.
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


def _is_plain_table(items: Any) -> bool:
    """Whether these are equally long lists of numbers, which scikit-learn treats as an array."""
    rows = all(isinstance(row, (list, tuple)) and np.ndim(row[:1]) == 1 for row in items)
    return rows and len(set(map(len, items))) == 1


def _largest_shape(data: Any) -> tuple[int, int]:
    """The most steps and the most channels among the sequences."""
    shapes = {tuple(item.shape) for item in data} if isinstance(data, list) else {data.shape[1:]}
    steps, channels = np.max([(*shape, 1, 1)[:2] for shape in shapes], axis=0)
    return int(steps), int(channels)
