"""The columns of a table, whatever its source: their cells, numbers, names and ids."""
