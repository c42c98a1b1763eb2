# NARMA-10, designed for one target rate.
data: torch_eirc.NARMA10DataModule
model:
  tuning: design
layer:
  input_spread: 0.063
  target_rate: 0.3
trainer:
  precision: 64-true
