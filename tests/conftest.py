import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parent.parent / "examples"


@pytest.fixture(scope="session")
def testsets():
    folder = os.environ.get("ALMFORGE_TESTSETS")
    if not folder:
        pytest.skip("ALMFORGE_TESTSETS is not set, so other people's test sets are not at hand")
    return Path(folder)
