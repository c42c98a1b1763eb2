"""Time stamps: finding them in a table, parsing them, and the calendar that continues them.

Outside `io`, only the names below are used. `indexed_by_time` finds a DataFrame's stamps,
`Observations` puts one series on its `Calendar`, and that tells the seasons and the future stamps.
"""

from ._calendar import Calendar, format_stamps
from ._frames import Observations, indexed_by_time

__all__ = ["Calendar", "Observations", "format_stamps", "indexed_by_time"]
