"""The model's equations as pure functions. Internal: use the modules in `torch_eirc`."""
