import tempfile
from pathlib import Path

import pytest


@pytest.fixture
def short_dir():
    """A socket's path may have about 100 bytes, which pytest's own directories can exceed."""
    with tempfile.TemporaryDirectory(prefix="adv") as directory:
        yield Path(directory)


@pytest.fixture
def publish(short_dir):
    return {"socket": str(short_dir / "s")}
