import pytest

from nsfd_core.compiler.tiers import forced
from nsfd_core.integrate import integrator


@pytest.fixture
def in_packs(monkeypatch):
    """However few the members are."""
    monkeypatch.setattr(integrator, "_FEWEST_PACKED", 1)
    with forced("optimised"):
        yield
