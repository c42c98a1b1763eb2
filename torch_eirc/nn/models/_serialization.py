"""Whole models as tensors and plain values, which load without running code."""

import os
import zipfile
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import nn

from ..._checks import check_version
from ..._runtime._files import atomic_path
from ..layer._layer import EIReservoirLayer, describe_layer, rebuild_layer
from ..readout._readout import RidgeReadout, checked_ridge
from ..state._versioned import dtype_name, named_dtype

Model = TypeVar("Model", bound="Serializable")
Path = str | os.PathLike[str]
FORMAT_VERSION = 1


class Serializable(nn.Module):
    """A model that is saved with the plain values from which it can be built again."""

    _KIND: ClassVar[str]  # its name in a file

    def _config(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        """A model that can load the saved state."""
        raise NotImplementedError

    def save(self, path: Path) -> None:
        """Write the whole model to one file, atomically."""
        write_content(packed_model(self), path)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a model written by `save` onto the CPU. The file cannot run code."""
        return unpacked_model(cls, read_content(cls._KIND, path), path)


def describe_parts(layer: EIReservoirLayer, readout: RidgeReadout) -> dict[str, Any]:
    """Plain values from which `build_parts` makes a pair that can load their state."""
    settings = {
        "in_features": readout.in_features,
        "out_features": readout.out_features,
        "ridge": checked_ridge(readout.ridge),
        "bias": readout.bias is not None,
        "dtype": dtype_name(readout.weight.dtype),
    }
    return {"layer": describe_layer(layer), "readout": settings}


def build_parts(config: dict[str, Any]) -> tuple[EIReservoirLayer, RidgeReadout]:
    settings = config["readout"] | {"dtype": named_dtype(config["readout"]["dtype"])}
    return rebuild_layer(config["layer"]), RidgeReadout(**settings)


def packed_model(model: Serializable) -> dict[str, Any]:
    """`model` as a file's content."""
    kind, config = model._KIND, model._config()
    state = {name: tensor.cpu() for name, tensor in model.state_dict().items()}
    return {"torch_eirc": kind, "version": FORMAT_VERSION, "config": config, "state": state}


def write_content(content: dict[str, Any], path: Path) -> None:
    with atomic_path(path) as scratch, open(scratch, "wb") as file:
        torch.save(content, file)


def read_content(kind: str, path: Path) -> dict[str, Any]:
    """Read the file of a model of this `kind` onto the CPU."""
    with open(path, "rb") as file:
        try:
            # torch.load skips the checksums, and would return damaged weights without a word.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a torch_eirc model; "
                f"expected a file written by {kind}.save"
            ) from error
    if not isinstance(content, dict) or content.get("torch_eirc") != kind:
        raise ValueError(f"{path} is not a saved {kind}; expected a file written by {kind}.save")
    check_version(path, content.get("version"), FORMAT_VERSION)
    return content


def unpacked_model(kind: type[Model], content: dict[str, Any], path: Path) -> Model:
    """The model in `content`, which came from `path`."""
    try:
        model = kind._from_config(content["config"])
        model.load_state_dict(content["state"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} holds an incomplete or damaged model: {error}") from error
    return model
