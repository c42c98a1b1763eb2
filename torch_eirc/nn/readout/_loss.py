"""A loss that trains features for a ridge readout."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from ... import _checks as check
from ..._runtime._torch import has_values, is_observed
from ...functional.ridge._cross_validation import held_out_error
from ._readout import checked_ridge

_MOST_UNCOUNTED_LABELS = 4096  # without the number of classes, each label needs a column


class RidgeLoss(nn.Module):
    """The squared error of each group of sequences under a ridge fit on the other groups.

    The fit is solved in closed form, in float64, and gradients pass through it. So it trains
    whatever made the features to suit a `RidgeReadout`, with no head to learn. It never waits for
    a GPU, and so does not look for NaN.

    Args:
        ridge: The penalty, as in `RidgeReadout`. "auto" takes whichever of five, scaled to the
            features, gives the least error in each batch.
        folds: The groups, among which sequences are dealt in turn; fewer if the batch is smaller.
            A single sequence is cut into consecutive parts.
        classes: The number of classes. It is needed only for thousands of labels in a batch, on a
            GPU or under `torch.compile`.

    Shapes:
        features (B, T, N), (B, N) or packed, targets (..., O) or (...), and a bool mask (...) that
        is true at the samples to use, give the mean over samples and outputs. Integer targets (...)
        are class labels, of which negative ones are ignored. They are fitted as one-hot rows, and
        their error is summed over the classes.

    Example:
        >>> features = torch.randn(16, 50, 8, requires_grad=True)
        >>> loss = RidgeLoss()(features, features.detach().sum(2) + 0.1 * torch.randn(16, 50))
        >>> loss.backward()
        >>> round(loss.item(), 2)
        0.01
    """

    def __init__(
        self, ridge: float | str = "auto", *, folds: int = 4, classes: int | None = None
    ) -> None:
        super().__init__()
        self.ridge, self.folds = checked_ridge(ridge), check.whole_number("folds", folds, 2)
        self.classes = None if classes is None else check.whole_number("classes", classes, 2)

    def forward(self, features: Tensor | PackedSequence, targets: Any, mask: Any = None) -> Tensor:
        """Return the held-out error, a scalar."""
        features, targets, used = samples_of(features, targets, mask)
        if not can_hold_out(features):
            raise ValueError(
                f"features: expected at least two samples, so that one can be held out, got shape "
                f"{tuple(features.shape)}; use larger batches, or a loader with drop_last=True"
            )
        labelled = targets.dim() < features.dim()
        rows = one_hot(targets, used, self.classes) if labelled else targets
        parts = features, rows, used.unsqueeze(-1)
        x, y, used = (_in_folds(part, self.folds) for part in parts)
        error = held_out_error(x, y, used.squeeze(2), self.ridge)
        error = error if labelled else error / y.shape[2]
        return error.to(torch.promote_types(features.dtype, torch.float32)).to(features.device)

    def extra_repr(self) -> str:
        return f"ridge={self.ridge!r}, folds={self.folds}"


def can_hold_out(features: Tensor) -> bool:
    return features.numel() >= 2 * features.shape[-1] > 0


def samples_of(features: Any, targets: Any, mask: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Padded features (..., N), their targets (..., O) or labels (...), and which are used."""
    packed, features = features, padded("features", features)
    if features.dim() not in (2, 3) or not features.is_floating_point():
        raise ValueError(
            f"features: expected floating-point values of shape (B, T, N) or (B, N), got "
            f"{features.dtype} of shape {tuple(features.shape)}"
        )
    samples, targets = features.shape[:-1], padded("targets", targets)
    check.check_device("targets", targets, features.device)
    if targets.shape == samples and targets.is_floating_point():
        targets = targets.unsqueeze(-1)
    if samples not in (targets.shape, targets.shape[:-1]):
        raise ValueError(
            f"targets: expected shape {tuple(samples)} or that with a last axis of outputs, got "
            f"{tuple(targets.shape)}; for one target a sequence, pool the features over time first"
        )
    used = (
        targets >= 0 if targets.shape == samples else features.new_ones(samples, dtype=torch.bool)
    )
    if isinstance(packed, PackedSequence):
        used = used & live_steps(packed)
    if mask is not None:
        mask = padded("mask", mask)
        check.check_device("mask", mask, features.device)
        if mask.shape not in (samples, (*samples, 1)):
            raise ValueError(f"mask: expected shape {tuple(samples)}, got {tuple(mask.shape)}")
        used = used & mask.reshape(samples).bool()
    return features, targets, used


def padded(name: str, data: Any) -> Tensor:
    """Batch first. Unlike `pad_packed_sequence`, it does not fetch the sequences' order."""
    if isinstance(data, PackedSequence):
        values, _ = pad_packed_sequence(PackedSequence(data.data, data.batch_sizes), True)
        order = data.unsorted_indices
        return values if order is None else values.index_select(0, order)
    if not isinstance(data, Tensor):
        remedy = "take the first of a layer's results" if isinstance(data, tuple) else "convert it"
        raise TypeError(
            f"{name}: expected a tensor or a PackedSequence, got {type(data).__name__}; {remedy}"
        )
    return data


def live_steps(packed: PackedSequence) -> Tensor:
    """Which steps (B, T) of the `padded` form are no padding."""
    ones = packed.data.new_ones(len(packed.data), dtype=torch.bool)
    return padded("", PackedSequence(ones, *packed[1:]))


def one_hot(labels: Tensor, used: Tensor, classes: int | None) -> Tensor:
    """A column for each class. Without `classes` their order is open, and some may be empty."""
    labels = torch.where(used, labels.long(), 0)
    watched = torch.compiler.is_compiling() or is_observed()
    if not watched and labels.is_cpu and has_values(labels):
        found = labels.unique()
        if classes is None:
            return labels.unsqueeze(-1) == found
        if len(found) and found[-1] >= classes:
            raise ValueError(f"targets: expected labels below {classes}, got {int(found[-1])}")
    if classes is None:  # name each class by the first sample that has it
        flat, classes = labels.flatten(), labels.numel()
        if classes > _MOST_UNCOUNTED_LABELS:
            raise ValueError(
                f"targets: the classes of {classes:,} labels cannot be counted without waiting for "
                "the device; pass classes= to RidgeLoss"
            )
        labels = (flat.unsqueeze(1) == flat).byte().argmax(1).view(labels.shape)
    return labels.unsqueeze(-1) == torch.arange(classes, device=labels.device)


def _in_folds(values: Tensor, folds: int) -> Tensor:
    """(B, [T,] width) as (folds, samples, width), filled up with zeros."""
    in_time = values.shape[0] == 1
    units = values.reshape(values.shape[1] if in_time else values.shape[0], -1, values.shape[-1])
    folds = min(folds, units.shape[0])
    if spare := -units.shape[0] % folds:
        units = pad(units, (0, 0, 0, 0, 0, spare))
    dealt = (
        units.unflatten(0, (folds, -1))
        if in_time
        else units.unflatten(0, (-1, folds)).transpose(0, 1)
    )
    return dealt.flatten(1, 2)
