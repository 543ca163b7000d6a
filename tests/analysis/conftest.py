from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def models():
    return Path(__file__).with_name("models")
