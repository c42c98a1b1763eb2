"""Benchmark tasks, Lightning DataModules and file reading."""

from ._tasks import TASK_NAMES, Split, Task, make_task

__all__ = ["TASK_NAMES", "Split", "Task", "make_task"]
