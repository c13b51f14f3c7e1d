import threading

import pytest

from qiray.kernels import _threads
from qiray.kernels._threads import in_parallel, side_by_side


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(_threads, "_cores", lambda: 2)


def test_work_within_work_waits_for_no_helper():
    products = in_parallel(lambda i: in_parallel(lambda j: i * j, range(3)), range(4))
    assert products == [[i * j for j in range(3)] for i in range(4)]


@pytest.mark.parametrize("failing", [0, 1])
def test_a_failure_is_raised_only_when_the_other_thread_has_finished(failing):
    both, finished = threading.Barrier(2, timeout=60), []

    def fail():
        both.wait()
        raise ZeroDivisionError

    def dawdle():
        both.wait()
        threading.Event().wait(0.05)
        finished.append(True)

    with pytest.raises(ZeroDivisionError):
        side_by_side(*[fail, dawdle][:: 1 - 2 * failing], True)
    assert finished
