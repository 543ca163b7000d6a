import functools

import pytest

from nsfd_core.schemes.table import SCHEMES
from reproduce.frame.papers import compute
from reproduce.frame.shared import LIBRARY_SCHEMES


@pytest.fixture(scope="session")
def paper():
    """paper("conte") is that paper's Report, computed once, with nothing drawn, timed or written."""
    return functools.cache(compute)


@pytest.fixture
def library_orders():
    """The order that each of the library's schemes on the pages declares."""
    return {name: SCHEMES[name].order for name in LIBRARY_SCHEMES}
