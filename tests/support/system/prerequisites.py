"""What a system test does when the machine lacks something."""

import os
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[3]


def require(present, what):
    """Skip on a laptop, but fail in CI, where a skip would pass for success."""
    if not present:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"This test needs {what}.")
