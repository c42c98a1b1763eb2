"""From a file's bytes to blocks of whole lines, and to a sample of those lines."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from ..columns._cells import sample_of
from ._dialect import LINES_IN_A_CELL, is_comment
from ._source import check_size

BLOCK_BYTES = 2**21
HEAD_LINES = 1000
TAIL_LINES = 200
_HEAD_CHARACTERS = 2**20  # which cut the head short where lines are very long

_FOREIGN = {b"\x89HDF": "an HDF5 file", b"%PDF": "a PDF file"}
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


@dataclass
class Sample:
    """A file's first `head` and last `tail` lines, with some from between.

    Empty lines at the end count neither in the tail nor in the `total`.
    """

    lines: list[str]
    head: int
    tail: int
    total: int

    def line_in_tail(self, line: int) -> int | None:
        """Return a line's number in the file, if the sample has every line after it."""
        from_end = len(self.lines) - line
        return self.total - from_end if from_end < self.tail else None


class Text:
    """A text file that is never in memory all at once."""

    def __init__(self, file: IO[bytes], encoding: str | None, notes: list[str]) -> None:
        start = file.read(4096)
        for magic, kind in _FOREIGN.items():
            if start.startswith(magic):
                raise ValueError(f"this is {kind}; save the data as CSV")
        self._file, self._notes = file, notes
        self._encoding = encoding or _wide_encoding(start)
        # Lines that were converted twice end in CR CR LF, which must not count as two ends.
        self._newline = "\n" if b"\r\r\n" in start.replace(b"\0", b"") else None
        self._counts: list[int] = []
        try:
            "".encode(self._encoding or "utf-8")
        except LookupError:
            raise ValueError(f'unknown encoding {encoding!r}; try encoding="utf-8"') from None

    def sample(self, skipped: int) -> Sample:
        """Go through the file once; its head also covers the first `skipped` lines."""
        head: list[str] = []
        middle: list[str] = []
        tail: list[str] = []
        wanted, blanks, self._counts = skipped + HEAD_LINES, 0, []
        for block in self._blocks():
            self._counts.append(count := block.count("\n"))
            while block and len(head) < wanted:
                *lines, block = block.split("\n", wanted - len(head))
                head += lines
                if len(head) == wanted and is_comment(head[-HEAD_LINES // 2]):
                    wanted += HEAD_LINES  # comments alone show nothing of the table
            for start in range(0, len(block), len(block) // min(count // 20 + 1, 100) + 1):
                begin = block.rfind("\n", 0, start) + 1
                middle.append(block[begin : block.index("\n", start)])
            end = len(block.rstrip(' \t,;"\n'))
            if end:
                end = block.index("\n", end) + 1
                lines = block[:end].rsplit("\n", TAIL_LINES + 1)[:-1]
                tail = (tail + [""] * min(blanks, TAIL_LINES) + lines)[-TAIL_LINES:]
                blanks = 0
            blanks += block.count("\n", end)
            if skipped + 100 < len(head) < wanted and sum(map(len, head)) > _HEAD_CHARACTERS:
                wanted = len(head)
        total = sum(self._counts) - blanks
        if len(head) + len(tail) == total:
            if not any(line.strip() for line in head + tail):
                raise ValueError("the file is empty")
            return Sample(head + tail, total, total, total)
        return Sample(head + sample_of(middle, 300) + tail, len(head), len(tail), total)

    def between(self, first: int, last: int) -> Iterator[tuple[range, str]]:
        """Yield the lines from `first` to `last` in blocks, each with its line numbers."""
        start = 1
        for count, block in zip(self._counts, self._blocks(), strict=False):
            lines = range(max(start, first), min(start + count, last + 1))
            if lines:
                block = block.split("\n", lines.start - start)[-1]
                if surplus := start + count - lines.stop:
                    block = block.rsplit("\n", surplus + 1)[0] + "\n"
                yield lines, block
            start += count

    def _blocks(self) -> Iterator[str]:
        self._file.seek(0)
        errors = "strict" if self._encoding else "surrogateescape"
        stream = io.TextIOWrapper(self._file, self._encoding or "utf-8", errors, self._newline)
        try:
            while block := stream.read(BLOCK_BYTES):
                check_size(self._file.tell())
                yield self._cleaned(_to_end_of_row(block, stream, self._file))
        except UnicodeError as error:
            raise ValueError(
                f"the text is not valid {self._encoding} ({error}); "
                "name the right one with encoding=NAME"
            ) from None
        finally:
            stream.detach()  # or it would close the file

    def _cleaned(self, block: str) -> str:
        if not self._counts:
            _check_is_table(block[:4096])
        for invisible in "\ufeff\u200b\u200e\u200f\x00\x1a\x1f":
            if invisible in block:  # far quicker than a replacement that finds nothing
                block = block.replace(invisible, "")
        if "\r" in block:  # left only in a file that was converted twice
            block = re.sub("\r\r?\n|\r", "\n", block)
        # What is valid UTF-8 is kept, since files edited on two systems mix both.
        if not block.isascii() and _NOT_UTF8.search(block):
            block = _NOT_UTF8.sub(lambda match: match[0].translate(_LEGACY), block)
            self._notes.append(
                "the text is not UTF-8 and was read as Windows-1252; "
                "if names look wrong, pass encoding=NAME"
            )
        return block if block.endswith("\n") else block + "\n"


def _to_end_of_row(block: str, stream: IO[str], file: IO[bytes]) -> str:
    """Read on to the end of a line, and further while a quoted cell is open."""
    pieces, quotes, lines = [block], block.count('"') if '"' in block else 0, 0
    while piece := stream.readline(BLOCK_BYTES):
        check_size(file.tell())
        pieces.append(piece)
        quotes, lines = quotes + piece.count('"'), lines + piece.count("\n")
        if piece.endswith("\n") and (quotes % 2 == 0 or lines > LINES_IN_A_CELL):
            break
    return "".join(pieces)


def _check_is_table(start: str) -> None:
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", start)) > 0.05 * len(start):
        raise ValueError("this is not a text table or a .npy file; if it is, pass encoding=NAME")
    if re.match(r'\W{0,3}<(!doctype|html|\?xml)|\s*(\[\s*)?\{\s*"', start[:200], re.IGNORECASE):
        raise ValueError("this is HTML, XML or JSON, not a table; save the data as CSV")


def _wide_encoding(start: bytes) -> str | None:
    # UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
