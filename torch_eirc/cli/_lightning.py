"""`torch-eirc fit` and `torch-eirc test`, as a LightningCLI."""

import os
import warnings
from typing import Any

from lightning.pytorch import LightningDataModule
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..data._task_modules import TaskDataModule
from ..nn.layer._layer import WIRINGS, EIReservoirLayer
from ..nn.readout._readout import RidgeReadout
from ..training import ReservoirModule
from ..training._checkpoint import read_description


class _ReservoirCLI(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {name: LightningCLI.subcommands()[name] for name in ("fit", "test")}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(EIReservoirLayer, "layer", skip={"device", "dtype", "wiring"})
        parser.add_argument("--layer.wiring", choices=list(WIRINGS), default="random")
        parser.add_class_arguments(RidgeReadout, "readout", skip={"device", "dtype"})
        parser.link_arguments("layer.hidden_size", "readout.in_features")
        for source, target in (
            ("data.input_size", "layer.input_size"),
            ("data.output_size", "readout.out_features"),
            ("layer", "model.layer"),
            ("readout", "model.readout"),
        ):
            parser.link_arguments(source, target, apply_on="instantiate")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        path = self.config[self.config.subcommand].ckpt_path
        if path and os.path.isfile(path):
            read_description(path)  # LightningCLI reads it next, and would end in a traceback

    def after_fit(self) -> None:
        path = getattr(self.trainer.checkpoint_callback, "best_model_path", "")
        if path:
            self.trainer.print(f"Checkpoint: {path}")

    def test(
        self,
        model: ReservoirModule,
        datamodule: LightningDataModule,
        ckpt_path: str | None,
        weights_only: bool | None,
        **options: Any,
    ) -> None:
        """Score the checkpoint's own model, whatever layer the config describes."""
        if ckpt_path is None:
            raise ValueError("pass --ckpt_path with the checkpoint that 'torch-eirc fit' printed")
        model = ReservoirModule.load_from_checkpoint(ckpt_path)
        self.trainer.test(model, datamodule=datamodule, **options)


def run(command: str, arguments: list[str]) -> None:
    """Run `fit` or `test`."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "LightningCLI's args parameter")
            warnings.filterwarnings("ignore", ".*does not have many workers")  # data in memory
            _ReservoirCLI(
                ReservoirModule,
                TaskDataModule,
                subclass_mode_data=True,
                args=[command, *arguments],
                trainer_defaults={"max_epochs": 1, "log_every_n_steps": 1, "devices": 1},
                seed_everything_default=0,
                parser_kwargs={"prog": "torch-eirc"},
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error
