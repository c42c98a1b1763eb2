# Lorenz, globally tuned.
data: torch_eirc.LorenzDataModule
model:
  tuning: none
layer:
  input_spread: 2.512
  balance: -1.0
  threshold: -1.0
trainer:
  precision: 64-true
