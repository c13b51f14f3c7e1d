import pytest

import qiray


@pytest.fixture
def make_store():
    """Local stores only: test_on_ray.py shows that actors give the same results."""

    def make(matrix=None, **options):
        return qiray.Store(**options) if matrix is None else qiray.Store.from_matrix(matrix, **options)

    return make
