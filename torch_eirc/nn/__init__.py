"""The modules that users embed. Import them from `torch_eirc`."""
