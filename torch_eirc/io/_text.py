"""From a file's bytes to lines of text, or to an array."""

import codecs
import io
import re
from pathlib import Path

import numpy as np

SIZE_LIMIT = 50_000_000
NPY_MAGIC = b"\x93NUMPY"

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF file",
}


def read_bytes(path: Path) -> bytes:
    """Return the content of a file or pipe that is within the size limit."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a directory; name a file")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.stat().st_size <= SIZE_LIMIT:
        with path.open("rb") as file:
            content = file.read(SIZE_LIMIT + 1)  # a pipe reports no size
        if len(content) <= SIZE_LIMIT:
            return content
    raise ValueError(
        f"the file is above the size limit of {SIZE_LIMIT // 10**6} MB; cut it down, "
        "or load it yourself and pass the array"
    )


def load_array(content: bytes) -> np.ndarray:
    """Return the (steps, columns) float64 array in a `.npy` file, never unpickling."""
    try:
        array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # NumPy lets the errors of Python's own parser through
        raise ValueError("the .npy file is damaged, truncated or not real numbers") from error
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            "expected real numbers of shape (steps,) or (steps, columns), "
            f"got {array.dtype} of shape {array.shape}"
        )
    return array.reshape(len(array), -1).astype(np.float64)


def decode_lines(content: bytes, encoding: str | None, notes: list[str]) -> list[str]:
    """Decode text and split it at any kind of line end."""
    for magic, kind in _FOREIGN.items():
        if content.startswith(magic):
            raise ValueError(f"this is {kind}; unpack it or save it as CSV")
    encoding = encoding or _wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f'unknown encoding {encoding!r}; try encoding="utf-8"') from None
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(
                f"the text is not valid {encoding} ({error}); name the right one with encoding=NAME"
            ) from None
        text = _decode_legacy(content)
        notes.append(
            "the text is not UTF-8 and was read as Windows-1252; "
            "if names look wrong, pass encoding=NAME"
        )
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4096])) > 0.05 * len(text[:4096]):
        raise ValueError("this is not a text table or a .npy file; if it is, pass encoding=NAME")
    if re.match(r'\W{0,3}<(!doctype|html|\?xml)|\s*(\[\s*)?\{\s*"', text[:200], re.IGNORECASE):
        raise ValueError("this is HTML, XML or JSON, not a table; save the data as CSV")
    for invisible in "\ufeff\u200b\u200e\u200f\x00\x1a":
        text = text.replace(invisible, "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _wide_encoding(content: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_legacy(content: bytes) -> str:
    """Keep what is valid UTF-8, since files edited on two systems mix both."""
    table = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return content.decode("utf-8", "surrogateescape").translate(table)
