# NARMA-10, adapted to one target rate.
data: torch_eirc.NARMA10DataModule
model:
  tuning: adapt
layer:
  input_spread: 0.063
  target_rate: 0.3
trainer:
  precision: 64-true
