from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def models():
    return Path(__file__).parents[1] / "schemes" / "models"
