"""Forecasting leaves time stamps to `io.time`, and knows only what that folder exports."""

import re
from pathlib import Path

from torch_eirc import forecasting


def test_no_module_reaches_past_the_interface():
    sources = [path.read_text("utf-8") for path in Path(forecasting.__file__).parent.rglob("*.py")]
    assert set(re.findall(r"from \.+(io\.time\S*) import", "".join(sources))) == {"io.time"}
