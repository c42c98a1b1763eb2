"""The table that the command writes."""

from torch_eirc.forecasting.command._outputs import _as_text


def test_names_stay_text_in_a_spreadsheet():
    for name in ("=1+1", "+x", "-x", "@sum", "2019", "1-2", "1e5", "MAR1", "TRUE"):
        assert _as_text(name) == f"'{name}"
    for name in ("3 Mo", "CO(GT)", "PM2.5", "May", "market 1"):
        assert _as_text(name) == name
