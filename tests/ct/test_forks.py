"""A forked worker inherits neither CUDA nor OpenMP's threads."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its workers")
IN_A_CHILD = """
import multiprocessing
child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
child.start()
child.join(100)
raise SystemExit(1 if child.exitcode is None else child.exitcode)
"""


def forked(script):
    threads = {"OMP_NUM_THREADS": "2", "ODL_CAOL_THREADS": "2"}
    command = [sys.executable, "-c", script + IN_A_CHILD]
    run = subprocess.run(command, env=os.environ | threads, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout + run.stderr


@pytest.mark.parametrize("before", ["import odl_caol", "pass"])
def test_a_forked_worker_leaves_the_gpu_alone_and_says_why(before):
    pytest.importorskip("astra")
    said = forked(f"""
import sys
sys.modules["torch"] = None
from odl.applications.tomo.operators.ray_trafo import RAY_TRAFO_IMPLS
del sys.modules["torch"]
RAY_TRAFO_IMPLS["astra_cuda"] = None
{before}
def work():
    import odl_caol
    print("took", odl_caol.resolve_backend("auto"), flush=True)
""")
    assert "took native" in said
    assert "forked after CUDA had started" in said


def test_the_fourier_projector_does_not_hang_in_a_forked_worker():
    forked("""
import numpy as np
from odl_caol.kernels.fourier import FourierViews
def views():
    projector = FourierViews(np.linspace(0, 3, 300), (-100.0, 1.0, 201), (128, 128))
    return projector.back_project(projector.project(np.ones((128, 128))))
expected = views()
def work():
    assert np.allclose(views(), expected, rtol=1e-3)
""")
