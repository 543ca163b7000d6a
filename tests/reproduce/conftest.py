import functools

import pytest

from reproduce.frame.papers import compute


@pytest.fixture(scope="session")
def paper():
    """paper("conte") is that paper's Report, computed once, with nothing drawn, timed or written."""
    return functools.cache(compute)
