import os
from pathlib import Path

import pytest

import qiray


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    folder = os.environ.get("QIRAY_DATA")
    if not folder:
        pytest.skip("QIRAY_DATA does not name the folder of public data sets")
    return Path(folder).resolve()


@pytest.fixture(params=["local"])
def make_store(request):
    """`Store`, or with a matrix `Store.from_matrix`, on each backend. Closes what it made."""
    stores = []

    def make(matrix=None, **options):
        options["backend"] = request.param
        stores.append(
            qiray.Store(**options) if matrix is None else qiray.Store.from_matrix(matrix, **options)
        )
        return stores[-1]

    yield make
    for store in stores:
        store.close()
