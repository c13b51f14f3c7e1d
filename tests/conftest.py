import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    folder = os.environ.get("QIRAY_DATA")
    if not folder:
        pytest.skip("QIRAY_DATA does not name the folder of public data sets")
    return Path(folder).resolve()
