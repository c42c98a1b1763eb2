import pytest

from torch_eirc.dynamics import _fit_field, _identify


@pytest.fixture(scope="module", autouse=True)
def short_searches():
    """The same searches with fewer and smaller candidates. The manual's snippets run them whole."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"_EFFORT": 0, "_GENERATION": 8, "_SIZES": (64,)}.items():
            patch.setattr(_identify, name, value)
        sizes = {"_PILOT_SIZE": 30, "_SIZES": (60, 90), "_PILOT_HORIZON": 4, "_HORIZON": 8}
        for name, value in sizes.items():
            patch.setattr(_fit_field, name, value)
        yield
