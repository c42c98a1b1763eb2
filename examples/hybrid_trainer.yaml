# NARMA-10, for hybrid_trainer.py. The task is one long sequence, so an epoch is one step.
seed_everything: 0
model:
  features:
    - class_path: torch_eirc.EIReservoirLSTM
      init_args:
        input_size: 1
        hidden_size: 64
        batch_first: true
  readout:
    class_path: torch_eirc.RidgeReadout
    init_args:
      in_features: 64
      out_features: 1
      ridge: auto
data:
  class_path: torch_eirc.NARMA10DataModule
trainer:
  max_epochs: 100
  check_val_every_n_epoch: 10
  devices: 1
  log_every_n_steps: 1
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        monitor: val_rmse
