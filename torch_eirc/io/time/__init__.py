"""Time stamps: finding them in a table, parsing them, and the calendar that continues them."""
