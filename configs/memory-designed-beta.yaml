# Memory capacity, designed for Beta-distributed targets.
data: torch_eirc.MemoryCapacityDataModule
model:
  tuning: design
layer:
  input_spread: 0.01
  target_rate: heterogeneous
trainer:
  precision: 64-true
