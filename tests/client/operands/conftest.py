import pytest

from ozgemm.transport.routes import side_streams


@pytest.fixture(autouse=True)
def one_stream(monkeypatch):
    """A busy machine looks like a long path, and each stream would hold chunks of its own."""
    monkeypatch.setattr(side_streams, "_WANTED_RATE", 0)
