"""From users' arrays, DataFrames and files to `Series`, with notes on what had to be guessed."""
