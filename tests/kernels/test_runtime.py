import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from odl_caol.kernels.arrays import median, quantiles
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


@pytest.mark.parametrize(
    ("setting", "width"), [("NUMBA_CPU_NAME=generic", 32), ("NUMBA_CPU_FEATURES=+avx512f", 64)]
)
def test_the_vector_width_follows_numbas_target_and_not_the_host(setting, width):
    program = (
        "import numba.core.codegen as codegen;"
        f"codegen.get_host_cpu_features = lambda: {'+avx512f' if width == 32 else ''!r};"
        "from odl_caol.kernels import simd; print(simd.VECTOR_BYTES)"
    )
    name, value = setting.split("=")
    output = subprocess.check_output(
        [sys.executable, "-c", program], env={**os.environ, name: value}
    )
    assert int(output) == width


@pytest.mark.parametrize("count", [1, 2, 7, 30])
def test_medians_and_quantiles_by_sorting_are_numpys(count, rng):
    values = rng.standard_normal((count, 4), "f")
    assert np.array_equal(median(values.T, 1), np.median(values, 0))
    assert np.allclose(quantiles(values, 0, 0.3, 0.995), np.quantile(values, [0, 0.3, 0.995], 0))
    tensor = pytest.importorskip("torch").asarray(values)
    assert np.allclose(median(tensor), np.median(values, 0))
