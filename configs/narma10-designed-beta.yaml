# NARMA-10, designed for Beta-distributed targets.
data: torch_eirc.NARMA10DataModule
model:
  tuning: design
layer:
  input_spread: 0.1
  target_rate: heterogeneous
trainer:
  precision: 64-true
