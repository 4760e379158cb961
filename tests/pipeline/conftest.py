import pytest

from tests.support.runs import shifted, write_frames
from tfmttp_cli.pipeline.execution import plan


@pytest.fixture
def frames(tmp_path):
    return write_frames(tmp_path / "frames", shifted()[0])


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def small_pieces(monkeypatch):
    """Small batches then take the path of large ones: a sample of five, tracking, and tiles of 128 px."""
    monkeypatch.setattr(plan, "FIT_BYTES", 1)
    monkeypatch.setattr(plan, "LEAST_SAMPLE", 5)
