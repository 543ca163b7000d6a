import warnings

import pytest

from nsfd_core import NsfdWarning, fit, load_model


@pytest.fixture(scope="session")
def school(examples):
    return load_model(examples / "school.toml")


@pytest.fixture
def fit_school(school, examples):
    """Fits the school data. Its warnings are left to be read from the result."""

    def run(free=("beta", "gamma"), observe="I", model=school, data=examples / "school.csv", **options):
        return fit(model, data, observe={"in_bed": observe}, free=free, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NsfdWarning)
        yield run
