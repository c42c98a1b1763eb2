"""Files and time stamps. Import `read_series` from `torch_eirc`."""
