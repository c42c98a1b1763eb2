# Memory capacity, adapted to one target rate.
data: torch_eirc.MemoryCapacityDataModule
model:
  tuning: adapt
layer:
  input_spread: 0.016
  target_rate: 0.5
trainer:
  precision: 64-true
