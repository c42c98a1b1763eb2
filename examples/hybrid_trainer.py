"""Train a HybridModule from a YAML config.

python examples/hybrid_trainer.py --config examples/hybrid_trainer.yaml
"""

from lightning.pytorch.cli import LightningCLI

from torch_eirc import HybridModule

if __name__ == "__main__":
    cli = LightningCLI(HybridModule, run=False, save_config_callback=None)
    cli.trainer.fit(cli.model, cli.datamodule)
    (scores,) = cli.trainer.test(cli.model, cli.datamodule, ckpt_path="best", verbose=False)
    print(f"test RMSE: {scores['test_rmse']:.4f}")
