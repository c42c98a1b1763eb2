"""A sweep's CSV file: appended to as results arrive, and safe to kill at any moment."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from ..io._rows import from_csv, to_csv
from ..metrics._rows import Row

_REMEDY = "choose another path, or delete the file to start again"
_LOCKED_BYTE = 2**31 - 2  # past the rows, since Windows lets no other program read a locked byte


class Journal:
    """Holds the file open, and locked against a second sweep, until closed."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._path, self._columns = path, list(columns)
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("ab+")
        try:
            _lock(self._file)
        except BlockingIOError:
            self._file.close()
            raise OSError(f"another sweep is writing {path}; wait for it to end") from None
        except OSError:
            pass  # some cluster file systems have no locks

    def resume(self, planned: Sequence[Row]) -> list[Row]:
        """Return the rows already written, if they belong to this sweep. Otherwise refuse."""
        self._file.seek(0)
        content = self._file.read()
        header = to_csv([self._columns]).encode()
        if header.startswith(content):  # new, or killed while writing the header
            self._write(header[len(content) :])
            return []
        if not content.startswith(header):
            raise ValueError(f"{self._path} does not have this sweep's columns: {_REMEDY}")
        whole_lines = content[: content.rindex(b"\n") + 1]
        try:
            rows = from_csv(whole_lines.decode())
        except ValueError as error:
            raise ValueError(f"cannot resume {self._path}: {error}") from error
        if any(row["sweep_id"] != planned[0]["sweep_id"] for row in rows):
            difference = _difference(rows, planned)
            raise ValueError(f"{self._path} was run with other settings ({difference}): {_REMEDY}")
        if len(whole_lines) < len(content):
            self._file.truncate(len(whole_lines))
        return rows

    def append(self, rows: Sequence[Row]) -> None:
        """Add rows, and return once they are on disk."""
        self._write(to_csv([row[name] for name in self._columns] for row in rows).encode())

    def close(self) -> None:
        """Release the file."""
        with suppress(OSError):  # it may have no lock
            _lock(self._file, release=True)
        self._file.close()

    def _write(self, content: bytes) -> None:
        self._file.write(content)
        self._file.flush()
        os.fsync(self._file.fileno())


def _lock(file: BinaryIO, release: bool = False) -> None:
    """Raise `BlockingIOError` if another holds the lock. The system frees it if we are killed."""
    if sys.platform == "win32":
        import msvcrt

        file.seek(_LOCKED_BYTE)
        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK if release else msvcrt.LK_NBLCK, 1)
        except PermissionError as error:
            raise BlockingIOError from error
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_UN if release else fcntl.LOCK_EX | fcntl.LOCK_NB)


def _difference(written: Sequence[Row], planned: Sequence[Row]) -> str:
    for name in planned[0]:
        asked = {row[name] for row in planned}
        if name not in ("trial", "sweep_id"):
            for row in written:
                if row[name] not in asked:
                    return f"it has {name}={row[name]!r}"
    return "other data, seeds or combinations of values"
