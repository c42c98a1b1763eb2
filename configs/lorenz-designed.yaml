# Lorenz, designed for one target rate.
data: torch_eirc.LorenzDataModule
model:
  tuning: design
layer:
  input_spread: 3.981
  target_rate: 0.6
trainer:
  precision: 64-true
