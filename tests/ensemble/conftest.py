import pytest

from nsfd_core.compiler.tiers import forced
from nsfd_core.integrate import integrator


@pytest.fixture
def in_simd_batches(monkeypatch):
    """Run every sweep in SIMD batches, however few members it has."""
    monkeypatch.setattr(integrator, "_MIN_SIMD_MEMBERS", 1)
    with forced("optimised"):
        yield
