import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from helpers import SCIPY_MODES, blocky, noise, patch_matrix, relative, scipy_codes, small_scan
from hypothesis import given
from hypothesis import strategies as st

import odl_caol
from odl_caol.kernels.codes import CodeMap
from odl_caol.kernels.sweeps import convolve, convolve_adjoint, correlate, sweep

axes = st.lists(st.tuples(st.integers(1, 4), st.integers(0, 18)), min_size=1, max_size=3)
dtypes = st.sampled_from([np.float32, np.float64, np.complex128])


@given(axes, st.integers(1, 11), st.sampled_from(list(SCIPY_MODES)), dtypes)
def test_convolution_is_scipys_and_has_both_transposes(sizes, count, boundary, dtype):
    rng = np.random.default_rng(0)
    taps, shape = tuple(size for size, _ in sizes), tuple(map(sum, sizes))
    image, kernels = noise(rng, shape, dtype), noise(rng, (count, *taps), dtype)
    codes = convolve(image, kernels, boundary)
    tolerance = 100 * np.finfo(dtype).eps
    assert codes.dtype == dtype
    assert relative(codes, scipy_codes(image, kernels, boundary)) < tolerance
    other = noise(rng, codes.shape, dtype)
    product, size = np.vdot(other, codes), np.linalg.norm(other) * np.linalg.norm(codes)
    assert (
        abs(np.vdot(convolve_adjoint(other, kernels, boundary), image) - product) < tolerance * size
    )
    assert (
        abs(np.vdot(correlate(image, other, taps, boundary), kernels) - product) < tolerance * size
    )


@pytest.mark.parametrize("boundary", SCIPY_MODES)
def test_learning_sweep_with_flat_regions_equals_a_patch_matrix(rng, boundary):
    image = np.kron(rng.choice([0.0, 0.01, 1.0, 2.0], (7, 6)), np.ones((25, 29)))
    kernels = rng.standard_normal((7, 3, 4))
    result = sweep(image, kernels, boundary, ("cost", "correlation"), CodeMap("threshold", 0.5))
    patches = patch_matrix([image], (3, 4), boundary)
    codes = patches @ kernels.reshape(7, -1).T
    assert result.cost == pytest.approx(np.minimum(codes**2, 0.25).sum() / 2, rel=1e-12)
    assert (
        relative(result.correlation.reshape(7, -1), (codes * (abs(codes) >= 0.5)).T @ patches)
        < 1e-12
    )


@given(
    st.tuples(st.integers(1, 9), st.integers(1, 11)),
    st.sampled_from([0.0, 0.3, 0.8, 0.97, 1.0]),
    st.integers(1, 40),
    st.sampled_from([np.float32, np.float64]),
)
def test_learning_sweep_equals_a_patch_matrix_at_any_sparsity(taps, zeros, block, dtype):
    rng = np.random.default_rng(block)
    image = np.kron(rng.integers(-4, 5, (61, 67)), np.ones((block, block)))[:61, :67].astype(dtype)
    kernels = rng.integers(-9, 10, (7, *taps)).astype(dtype)  # whole, so that no code is in doubt
    patches = patch_matrix([image.astype(float)], taps, "circular")
    codes = patches @ kernels.reshape(7, -1).T
    threshold = np.floor(np.quantile(abs(codes), zeros)) + 0.5
    code_map = CodeMap("threshold", threshold)
    result = sweep(image, kernels, "circular", ("cost", "correlation"), code_map)
    expected = (codes * (abs(codes) >= threshold)).T @ patches
    assert result.cost == pytest.approx(np.minimum(codes**2, threshold**2).sum() / 2, rel=1e-5)
    assert abs(result.correlation.reshape(7, -1) - expected).max() <= 1e-6 * abs(expected).max()


def test_flat_regions_keep_their_codes_and_weights_in_a_sweep_that_also_correlates(rng):
    image, kernels = np.kron([[1.0, 2.0]], np.ones((20, 30))), rng.random((2, 2, 2))
    for pixel_weights in (rng.random(image.shape), None):
        code_map = CodeMap("threshold", 0.1, 3.0, pixel_weights=pixel_weights)
        codes = sweep(image, kernels, "circular", ("codes",), code_map).codes
        for want in (("codes", "correlation"), ("correlation",)):
            result = sweep(image, kernels, "circular", want, code_map)
            assert relative(result.correlation, correlate(image, codes, (2, 2), "circular")) < 1e-12


def test_results_do_not_depend_on_the_number_of_threads(rng, monkeypatch):
    images, results = blocky(rng, (3, 250, 230)), []
    for threads in "13":
        monkeypatch.setenv("ODL_CAOL_THREADS", threads)
        bank = odl_caol.learn_filters(images, (3, 3), alpha=1e-2, max_iterations=3).filters
        results.append((bank.kernels, odl_caol.reconstruct(small_scan(), preset="fast").image))
    assert np.array_equal(results[0][0], results[1][0])
    assert relative(results[0][1], results[1][1]) < 1e-4


def test_calls_from_several_python_threads_agree_and_leave_blas_as_it_was(rng):
    images, scan = blocky(rng, (4, 60, 60)), small_scan()

    def work(_):
        bank = odl_caol.learn_filters(images, (3, 3), alpha=1e-2, max_iterations=5).filters
        return odl_caol.reconstruct(scan, filters=bank, preset="fast").image

    expected, before = work(0), threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        assert all(np.array_equal(image, expected) for image in pool.map(work, range(4)))
    assert threadpoolctl.threadpool_info() == before


@pytest.mark.slow
def test_the_wide_vectors_of_avx512_give_the_same_sweep(tmp_path):
    script = """
import numpy as np
from odl_caol.kernels import simd
simd.VECTOR_BYTES = 64
simd._vector_of.__defaults__ = (64,)
from odl_caol.kernels.sweeps import CodeMap, sweep
rng = np.random.default_rng(0)
image, kernels = rng.standard_normal((40, 37)).astype("f"), rng.standard_normal((7, 3, 3))
image[:20] = 1
for want in ("image", "correlation"):
    real, portable = (
        getattr(sweep(x, kernels, "zero", (want,), CodeMap("threshold", 1.0)), want)
        for x in (image, image.astype(complex))
    )
    assert np.abs(real - portable).max() < 1e-5 * np.abs(portable).max()
"""
    subprocess.run(
        [sys.executable, "-c", script],
        check=True,
        env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)},
    )
