from contextlib import nullcontext

import pytest
from hard_problems import moments_off


@pytest.fixture(params=[nullcontext, moments_off], ids=["maintained", "without moments"])
def either_way(request):
    with request.param():
        yield
