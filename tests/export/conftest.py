"""Fits that the tests of every target share."""

import pytest

import magistan
from tests.support import EXAMPLES


@pytest.fixture(scope="session")
def example():
    """Return an example's fit by its name, which is made once."""
    fits = {}

    def fit(name):
        if name not in fits:
            fits[name] = magistan.Model.from_file(EXAMPLES / f"{name}.toml").fit(engine="native")
        return fits[name]

    return fit
