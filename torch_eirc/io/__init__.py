"""Files and time stamps. Import `read_series` from `torch_eirc`.

It gets a table from `files`, and its index from `time`. Both build on `columns`.
"""
