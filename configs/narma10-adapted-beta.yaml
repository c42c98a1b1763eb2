# NARMA-10, adapted to Beta-distributed targets.
data: torch_eirc.NARMA10DataModule
model:
  tuning: adapt
layer:
  input_spread: 0.1
  target_rate: heterogeneous
trainer:
  precision: 64-true
