# Memory capacity, designed for one target rate.
data: torch_eirc.MemoryCapacityDataModule
model:
  tuning: design
layer:
  input_spread: 0.016
  target_rate: 0.5
trainer:
  precision: 64-true
