"""Train an EIReservoirLSTM under a Lightning Trainer, from a YAML config.

python examples/rnn_trainer.py --config examples/rnn_trainer.yaml
python examples/rnn_trainer.py --config examples/rnn_trainer.yaml --model.rnn.num_layers 2
"""

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torch.utils.data import DataLoader, TensorDataset


class Regressor(LightningModule):
    """A recurrent layer that is called like a batch-first `nn.LSTM`, and a head on its end."""

    def __init__(self, rnn: nn.Module, learning_rate: float = 1e-2) -> None:
        super().__init__()
        self.rnn, self.learning_rate = rnn, learning_rate
        self.head = nn.Linear(rnn.hidden_size, 1)

    def error(self, batch):
        _, (h_n, _) = self.rnn(batch[0])
        return nn.functional.mse_loss(self.head(h_n[-1]), batch[1])

    def training_step(self, batch):
        return self.error(batch)

    def validation_step(self, batch):
        self.log("val_mse", self.error(batch), prog_bar=True)

    def test_step(self, batch):
        self.log("test_mse", self.error(batch))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.learning_rate)


class Adding(LightningDataModule):
    """Sum the two values that a second channel marks. Guessing the mean has an error of 0.17."""

    def __init__(self, steps: int = 100, sequences: int = 3200) -> None:
        super().__init__()
        self.steps, self.sequences = steps, sequences

    def loader(self, count, seed, shuffle=False):
        generator = torch.Generator().manual_seed(seed)
        values, order = torch.rand(2, count, self.steps, generator=generator)
        marks = torch.zeros_like(values).scatter(1, order.topk(2).indices, 1.0)
        sums = (values * marks).sum(1, keepdim=True)
        return DataLoader(TensorDataset(torch.stack([values, marks], 2), sums), 32, shuffle)

    def train_dataloader(self):
        return self.loader(self.sequences, 0, shuffle=True)

    def val_dataloader(self):
        return self.loader(320, 1)

    def test_dataloader(self):
        return self.loader(320, 2)


if __name__ == "__main__":
    cli = LightningCLI(Regressor, Adding, run=False, save_config_callback=None)
    cli.trainer.fit(cli.model, cli.datamodule)
    (scores,) = cli.trainer.test(cli.model, cli.datamodule, ckpt_path="best", verbose=False)
    print(f"test error: {scores['test_mse']:.5f}")
