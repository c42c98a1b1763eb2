"""Users' class labels, of any type, as numbers from 0 and back."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_PLAIN = (str, bool, int, float)
_FEW_CLASSES = 20


class Classes(NamedTuple):
    """The distinct labels, sorted where they can be, and whether they came as a tensor."""

    values: np.ndarray
    tensor: bool

    def labels(self, numbers: Tensor) -> Any:
        """The labels with these `numbers`, in the kind of container that the user gave."""
        chosen = self.values[numbers.cpu().numpy()]
        return torch.as_tensor(chosen, device=numbers.device) if self.tensor else chosen

    def described(self) -> dict[str, Any]:
        """Plain values, from which `rebuilt_classes` makes these again."""
        if self.values.dtype != object:
            values: Any = self.values.tobytes().hex()
        else:
            values = [v.item() if isinstance(v, np.generic) else v for v in self.values]
            if odd := [value for value in values if type(value) not in _PLAIN]:
                raise TypeError(
                    f"cannot save labels of type {type(odd[0]).__name__} in a file without code; "
                    "fit on text or numbers, or pickle the model"
                )
        return {"dtype": self.values.dtype.str, "values": values, "tensor": self.tensor}


def rebuilt_classes(description: dict[str, Any]) -> Classes:
    dtype, values = np.dtype(description["dtype"]), description["values"]
    if dtype.hasobject:
        return Classes(np.array(values, object), bool(description["tensor"]))
    return Classes(np.frombuffer(bytes.fromhex(values), dtype).copy(), bool(description["tensor"]))


def numbered_labels(labels: Any, count: int) -> tuple[Classes, Tensor]:
    """The classes among the `labels` of `count` sequences, and each sequence's class number."""
    values = _as_array(labels)
    if values.shape not in ((count,), (count, 1)):
        remedy = "; for one-hot rows, pass their argmax" if values.shape[:1] == (count,) else ""
        raise ValueError(
            f"labels: expected one for each of the {count} sequences, got shape "
            f"{values.shape}{remedy}"
        )
    values = values.reshape(count)
    for position, label in enumerate(values):
        if _is_missing(label):
            raise ValueError(
                f"labels: expected a class for every sequence, got {label} at position {position}; "
                "leave out the sequences without one"
            )
    distinct, numbers = _distinct(values)
    if len(distinct) < 2:
        raise ValueError(f"labels: expected at least 2 classes, got 1 class, {distinct.tolist()}")
    fractions = distinct.dtype.kind == "f" and (distinct != distinct.round()).any()
    if fractions and len(distinct) > max(count / 2, _FEW_CLASSES):
        raise ValueError(
            f"labels: expected classes, got {len(distinct)} continuous values; to predict a "
            "number, use torch_eirc.estimators.EIReservoirRegressor"
        )
    return Classes(distinct, _are_tensors(labels)), torch.from_numpy(numbers.astype(np.int64))


def _are_tensors(labels: Any) -> bool:
    listed = isinstance(labels, (list, tuple)) and all(isinstance(x, Tensor) for x in labels)
    return isinstance(labels, Tensor) or (listed and len(labels) > 0)


def _as_array(labels: Any) -> np.ndarray:
    if _are_tensors(labels):
        tensor = (labels if isinstance(labels, Tensor) else torch.stack(list(labels))).detach()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).cpu().numpy()
    if isinstance(labels, (list, tuple)):
        # NumPy would turn numbers beside text into text, and tuples into rows.
        text = {isinstance(label, (str, bytes)) for label in labels}
        if len(text) > 1 or any(isinstance(label, tuple) for label in labels):
            return np.fromiter(labels, object, len(labels))
    values = np.asarray(labels)
    return values.astype(object) if values.dtype.kind == "T" else values  # text held by reference


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA has no truth value
        return True


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        return np.unique(values, return_inverse=True)
    except TypeError:  # labels without an order stay in the order of their first appearance
        number_of = {label: number for number, label in enumerate(dict.fromkeys(values))}
        return np.fromiter(number_of, object), np.array([number_of[label] for label in values])
