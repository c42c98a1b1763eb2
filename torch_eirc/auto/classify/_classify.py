"""From raw sequences and their labels to a fitted classifier in one call."""

from typing import Any

from torch import Tensor
from torch.nn.functional import one_hot

from ..._checks import warn
from ..._inputs._class_labels import numbered_labels
from ..._inputs._columns import check_rows_pair_up, index_of
from ..._inputs._ragged import Ragged, as_ragged
from ...functional.ridge._leave_one_out import Targets
from ...nn.pooling._nested import is_nested, unnested
from ...nn.pooling._sequence_model import AutoClassifier
from ._bank_design import designed_bank
from ._sequence_fit import fit_readout, fitting

_INVERSE_TEMPERATURES = 0.01, 100.0  # the range of the factor from ridge outputs to logits
_UNTESTED = 4.0  # where no class has a second sequence to try it on
_HALVINGS = 20


def auto_classify(sequences: Any, labels: Any, *, seed: int | None = None) -> AutoClassifier:
    """Fit a classifier of whole sequences, with nothing to tune.

    Small reservoirs of many time scales read each sequence and its differences, forward and
    backward. Their neurons' statistics are weighed by how well they explain the labels, and a
    ridge regression maps them to calibrated probabilities.

    Args:
        sequences: In any units: (B, T) for one channel, (B, T, F), a PackedSequence, a list of
            (T,) or (T, F) sequences of any lengths, or a DataFrame with a row for each sequence
            and a Series in each cell. Time comes before channels.
        labels: One for each sequence: numbers, text, bools or other hashable values.
        seed: Fixes the result. `None` follows `torch.manual_seed`.

    Returns:
        A model that predicts these labels, on the device of `sequences`.

    Example:
        >>> import torch
        >>> slow = [torch.sin(torch.arange(n) / 5) for n in range(30, 40)]
        >>> fast = [torch.sin(torch.arange(n) / 1) for n in range(30, 40)]
        >>> model = auto_classify(slow[1:] + fast[1:], ["slow"] * 9 + ["fast"] * 9, seed=0)
        >>> model.predict([slow[0], fast[0]]).tolist()
        ['slow', 'fast']
    """
    ragged = as_ragged("sequences", unnested("sequences", sequences))
    if not is_nested(sequences):  # whose layout is beyond doubt
        _check_layout(ragged)
    check_rows_pair_up("labels", index_of(labels), index_of(sequences))
    return fit_classifier(ragged, labels, seed)


def fit_classifier(
    sequences: Ragged, labels: Any, seed: int | None, neurons: int | None = None
) -> AutoClassifier:
    with fitting(sequences, seed) as generator:
        classes, numbers = numbered_labels(labels, len(sequences))
        targets = Targets(one_hot(numbers).double(), testable=numbers.bincount()[numbers] > 1)
        bank = designed_bank(sequences, generator, neurons)
        fitted = fit_readout(bank, sequences, targets, numbers.numpy(), generator)

        testable = targets.testable[fitted.checked]
        outputs, truth = fitted.left_out[testable], numbers[fitted.checked][testable]
        model = AutoClassifier(bank, classes, sequences)
        fitted.fill(model, _inverse_temperature(outputs, truth) if len(truth) else _UNTESTED)
        model.validation_accuracy = float((outputs.argmax(1) == truth).double().mean())
        return model


def _check_layout(sequences: Ragged) -> None:
    steps, channels = int(sequences.lengths.max()), sequences.rows.shape[1]
    if not sequences.batched:
        raise ValueError(
            "sequences: expected shape (B, T) or (B, T, F), or a list of sequences, got one "
            "sequence; cut it into pieces that each have a label"
        )
    reading = f"sequences: each was read as {steps} steps of {channels} channels"
    remedy = "time comes before channels, so pass (B, F, T) data as sequences.swapaxes(1, 2)"
    if steps == 1 < channels:
        raise ValueError(f"{reading}; {remedy}")
    if channels > steps:
        warn(f"{reading}; {remedy}")


def _inverse_temperature(outputs: Tensor, truth: Tensor) -> float:
    """The factor on left-out `outputs` (B, O) whose softmax has the least log loss.

    As in Platt's scaling, one more sequence is taken to be wrong, so that a few that are all right
    do not pass for certainty.
    """
    smoothing = 1 / (len(truth) + 2)
    right = outputs.gather(1, truth.unsqueeze(1))
    wrong = (outputs.sum(1, True) - right) / (outputs.shape[1] - 1)
    wanted = ((1 - smoothing) * right + smoothing * wrong).sum()
    low, high = _INVERSE_TEMPERATURES
    for _ in range(_HALVINGS):  # the loss is convex, and its slope is `expected - wanted`
        middle = (low * high) ** 0.5
        expected = ((middle * outputs).softmax(1) * outputs).sum()
        low, high = (middle, high) if expected < wanted else (low, middle)
    return low
