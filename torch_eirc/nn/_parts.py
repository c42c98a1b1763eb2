"""The layer and readout that every model is made of: checking, describing and rebuilding them."""

from typing import Any

from ._format import dtype_name, named_dtype
from ._layer import EIReservoirLayer, describe_layer, rebuild_layer
from ._readout import RidgeReadout, checked_ridge


def check_parts(layer: object, readout: object) -> None:
    if not isinstance(layer, EIReservoirLayer) or not isinstance(readout, RidgeReadout):
        raise TypeError(
            "expected an EIReservoirLayer and a RidgeReadout, got "
            f"{type(layer).__name__} and {type(readout).__name__}"
        )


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
