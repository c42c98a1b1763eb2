"""Tune and fit a reservoir on NARMA-10 with a Lightning Trainer, then reload its checkpoint."""

import argparse
import tempfile

from lightning.pytorch import Trainer

from torch_eirc import EIReservoirLayer, NARMA10DataModule, ReservoirModule, RidgeReadout

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--neurons", type=int, default=500)
neurons = parser.parse_args().neurons

data = NARMA10DataModule(seed=0)
layer = EIReservoirLayer(1, neurons, input_spread=0.063, target_rate=0.3, seed=0)
module = ReservoirModule(layer, RidgeReadout(neurons, 1), tuning="design")

with tempfile.TemporaryDirectory() as folder:
    trainer = Trainer(max_epochs=1, devices=1, default_root_dir=folder, log_every_n_steps=1)
    trainer.fit(module, datamodule=data)
    restored = ReservoirModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    (scores,) = trainer.test(restored, datamodule=data, verbose=False)

print(f"predicting the mean: {data.task.test.targets.std():.4f}")
print(f"reservoir: {scores['test_rmse']:.4f}")
