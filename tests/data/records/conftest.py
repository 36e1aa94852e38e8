"""The database and the study of it that these tests vary."""

import pytest

from databases import database, study


@pytest.fixture(scope="module")
def tables():
    return database()


@pytest.fixture(scope="module")
def reference(tables):
    return study(tables)
