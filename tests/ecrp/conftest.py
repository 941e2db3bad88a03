import warnings

import pytest

import ecrp


@pytest.fixture(autouse=True)
def _small_books_are_rough():
    with warnings.catch_warnings(action="ignore", category=ecrp.ApproximationWarning):
        yield
