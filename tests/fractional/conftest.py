import pytest

from nsfd_core import Model, load_model


@pytest.fixture(scope="session")
def sir(examples):
    return load_model(examples / "fractional_sir.toml")


@pytest.fixture(scope="session")
def relaxation():
    return Model(["y -> : k*y"], parameters={"alpha": 0.5, "k": 1}, initial={"y": 1}, caputo="alpha")


@pytest.fixture(scope="session")
def binding():
    """A reaction between states of two orders. Only A + C + D is kept."""
    flows = ["A + B -> C : 3*A*B", "C -> A + B : C", "C -> D : C"]
    orders = {"A": 0.5, "B": 0.8, "C": 0.5, "D": 0.5}
    return Model(flows, initial={"A": 1, "B": 0.5, "C": 0, "D": 0}, caputo=orders)
