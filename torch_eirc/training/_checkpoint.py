"""The entry that a `ReservoirModule` adds to Lightning's checkpoints."""

import pickle
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from .._checks import check_version
from ..nn.models._computer import ReservoirComputer
from ..nn.models._serialization import describe_parts
from ..nn.state._versioned import plain

_KEY = "torch_eirc"
_VERSION = 1


def add_description(checkpoint: dict[str, Any], model: ReservoirComputer, complete: bool) -> None:
    """Record how to rebuild `model`, and whether its readout has seen all the training data."""
    parts = describe_parts(model.layer, model.readout)
    checkpoint[_KEY] = {"version": _VERSION, **parts, "complete": complete}


def description(checkpoint: Any) -> dict[str, Any]:
    """What `add_description` recorded."""
    if not isinstance(checkpoint, dict) or _KEY not in checkpoint:
        raise ValueError(
            "this is not a checkpoint of a ReservoirModule; "
            "ReservoirComputer.load reads the files that ReservoirComputer.save writes"
        )
    check_version("the checkpoint", checkpoint[_KEY]["version"], _VERSION)
    return checkpoint[_KEY]


def migrate(checkpoint: dict[str, Any]) -> None:
    """Readouts of format 1 did not hold the data's scaling; the DataModule's entry did."""
    state, prefix = checkpoint.get("state_dict", {}), "model.readout."
    if state.get(f"{prefix}format_version") != 1 or state.get(f"{prefix}fitted_ridge", -1) < 0:
        return
    washout = checkpoint.get("hyper_parameters", {}).get("washout", 0)
    state[f"{prefix}fit_washout"] = plain(float(washout))
    for entry in checkpoint.values():
        if isinstance(entry, dict) and entry.keys() == {"version", "inputs", "targets"}:
            state[f"{prefix}fit_input_range"] = entry["inputs"]
            state[f"{prefix}fit_target_range"] = entry["targets"]


def read_description(source: Any, weights_only: bool | None = True) -> dict[str, Any]:
    """The description in a path or an open file, which is left where it was."""
    try:
        if hasattr(source, "seek"):
            position = source.tell()
            checkpoint = torch.load(source, "cpu", weights_only=weights_only)
            source.seek(position)
        else:
            checkpoint = TorchCheckpointIO().load_checkpoint(source, weights_only=weights_only)
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError) as error:
        raise ValueError(
            f"cannot read {source} as a checkpoint: it is cut short, or holds more than tensors "
            "and plain values"
        ) from error
    return description(checkpoint)


def check_sizes(saved: dict[str, Any], model: ReservoirComputer) -> None:
    """Refuse a checkpoint that would fit only one of the layer and the readout, or neither."""
    sizes = {"layer": ("input_size", "hidden_size"), "readout": ("in_features", "out_features")}
    for part, names in sizes.items():
        for name in names:
            if (own := getattr(getattr(model, part), name)) != saved[part][name]:
                raise ValueError(
                    f"the checkpoint's {part} has {name}={saved[part][name]}, but this one has "
                    f"{own}: use the same sizes, or ReservoirModule.load_from_checkpoint"
                )
