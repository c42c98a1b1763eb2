"""What both estimators share: their parameters, and reading X."""

import numbers
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from .._inputs._ragged import Ragged, as_ragged, holds_sequences
from ..nn.pooling._sequence_model import SequenceModel

_DTYPES = [np.float64, np.float32]
_LAYOUTS = {False: "(sequences, steps, channels)", True: "(sequences, channels, steps)"}


class SequenceEstimator(BaseEstimator):
    """`EIReservoirClassifier` describes the parameters."""

    model_: SequenceModel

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
        for learned in ("model_", "n_features_in_", "feature_names_in_"):
            self.__dict__.pop(learned, None)
        data = self._steps_first(X, fitting=True)
        steps, channels = _largest_shape(data)
        if self.channels_first is None and channels > steps:
            raise ValueError(
                f"X: expected the layout {_LAYOUTS[False]}, got {steps} steps of {channels} "
                f"channels. Pass channels_first=True for {_LAYOUTS[True]}, as in aeon and sktime, "
                "or channels_first=False if the channels do outnumber the steps"
            )
        return as_ragged("X", data)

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
        if holds_sequences(X) and not _is_plain_table(X):
            items = (item if hasattr(item, "ndim") else np.asarray(item) for item in X)
            turn = bool(self.channels_first)
            return [item.T if turn and item.ndim == 2 else item for item in items]
        if getattr(X, "ndim", None) == 3:
            array = check_array(X, dtype=_DTYPES, allow_nd=True, input_name="X")
            return array.swapaxes(1, 2) if self.channels_first else array
        fewest = 2 if fitting else 1
        table = validate_data(self, X, reset=fitting, dtype=_DTYPES, ensure_min_samples=fewest)
        return table[:, :, None]


def _is_plain_table(items: Any) -> bool:
    """Whether these are equally long lists of numbers, which scikit-learn treats as an array."""
    rows = all(isinstance(row, (list, tuple)) and np.ndim(row[:1]) == 1 for row in items)
    return rows and len(set(map(len, items))) == 1


def _largest_shape(data: Any) -> tuple[int, int]:
    """The most steps and the most channels among the sequences."""
    shapes = {tuple(item.shape) for item in data} if isinstance(data, list) else {data.shape[1:]}
    steps, channels = np.max([(*shape, 1, 1)[:2] for shape in shapes], axis=0)
    return int(steps), int(channels)
