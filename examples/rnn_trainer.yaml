# The adding problem, for rnn_trainer.py.
seed_everything: 0
model:
  rnn:
    class_path: torch_eirc.EIReservoirLSTM
    init_args:
      input_size: 2
      hidden_size: 64
      batch_first: true
  learning_rate: 0.01
data:
  steps: 100
trainer:
  max_epochs: 8
  devices: 1
  gradient_clip_val: 1.0
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args:
        monitor: val_mse
