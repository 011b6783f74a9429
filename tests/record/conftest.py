import pytest


@pytest.fixture(params=["sqlite"])
def location(request, tmp_path):
    """An empty journal in each kind of store."""
    return tmp_path / "runs.db"
