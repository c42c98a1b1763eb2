# Lorenz, designed for Beta-distributed targets.
data: torch_eirc.LorenzDataModule
model:
  tuning: design
layer:
  input_spread: 3.981
  target_rate: heterogeneous
trainer:
  precision: 64-true
