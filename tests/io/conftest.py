import warnings

import pytest

from torch_eirc import read_series


@pytest.fixture
def read(tmp_path):
    """Read `content` from a file; the warnings end up in `read.said`."""

    def read(content, *arguments, name="series.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            frame = read_series(path, *arguments, **options)
        read.said = "\n".join(str(warning.message) for warning in caught)
        return frame

    return read
