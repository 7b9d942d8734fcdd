import threading

import pytest

from odl_caol.kernels.runtime import thread_map


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("ODL_CAOL_THREADS", "3")


def test_items_run_side_by_side_and_return_in_order():
    meeting = threading.Barrier(3, timeout=60)

    def work(item):
        meeting.wait()
        return thread_map(lambda factor: factor * item, [1, 10])

    assert thread_map(work, range(6)) == [[item, 10 * item] for item in range(6)]


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_in_any_thread_reaches_the_caller(in_caller):
    meeting, caller = threading.Barrier(3, timeout=60), threading.current_thread()

    def work(_):
        meeting.wait()
        if (threading.current_thread() is caller) == in_caller:
            raise KeyError("lost")

    with pytest.raises(KeyError, match="lost"):
        thread_map(work, range(3))
