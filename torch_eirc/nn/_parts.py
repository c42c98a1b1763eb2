"""The layer and readout that every model is made of: checking, describing and rebuilding them."""

from typing import Any

from ._layer import EIReservoirLayer
from ._readout import RidgeReadout


def check_parts(layer: object, readout: object) -> None:
    if not isinstance(layer, EIReservoirLayer) or not isinstance(readout, RidgeReadout):
        raise TypeError(
            "expected an EIReservoirLayer and a RidgeReadout, got "
            f"{type(layer).__name__} and {type(readout).__name__}"
        )


def describe_parts(layer: EIReservoirLayer, readout: RidgeReadout) -> dict[str, Any]:
    """Plain values from which `build_parts` makes a pair that can load their state."""
    return {"layer": layer._config(), "readout": readout._config()}


def build_parts(config: dict[str, Any]) -> tuple[EIReservoirLayer, RidgeReadout]:
    layer = EIReservoirLayer._from_config(config["layer"])
    return layer, RidgeReadout._from_config(config["readout"])
