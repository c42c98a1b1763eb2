"""Fit one readout with two processes. The result is that of a single process."""

import argparse

import torch
from lightning.pytorch import Trainer

from torch_eirc import EIReservoirLayer, ReservoirModule, RidgeReadout, TimeSeriesDataModule
from torch_eirc.data import make_task


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--neurons", type=int, default=500)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()

    # Windows turn one long series into many sequences: here 9, which two ranks cannot share evenly.
    series = make_task("mackey-glass").train.inputs
    data = TimeSeriesDataModule(series, horizon=20, window=1_000, batch_size=2)
    layer = EIReservoirLayer(
        1, options.neurons, input_spread=0.631, target_rate=0.3, seed=0, dtype=torch.float64
    )
    module = ReservoirModule(layer, RidgeReadout(options.neurons, 1, dtype=torch.float64))

    trainer = Trainer(
        max_epochs=1,
        accelerator="cpu",
        strategy="ddp" if options.processes > 1 else "auto",
        devices=options.processes,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(module, datamodule=data)
    trainer.print(f"validation RMSE: {trainer.callback_metrics['val_rmse']:.6f}")


if __name__ == "__main__":
    main()
