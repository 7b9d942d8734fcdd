import numpy as np
import odl
import pytest
from helpers import (
    WEIGHTINGS,
    dense,
    random_element,
    relative,
    rmse,
    small_geometry,
    small_scan,
    weighted_space,
)
from hypothesis import given
from hypothesis import strategies as st
from odl.applications import tomo
from odl.applications.tomo.operators.ray_trafo import RAY_TRAFO_IMPLS

import odl_caol
from odl_caol import datasets, ray_transform
from odl_caol.ct.projectors.native import NativeBackend

DETECTORS = ("flat", "arc", "parallel")
needs_astra = pytest.mark.skipif(
    "astra_cpu" not in odl_caol.available_backends(), reason="ASTRA is not installed"
)
BACKENDS = [
    "native",
    pytest.param("astra_cpu", marks=needs_astra),
    pytest.param("astra_cuda", marks=pytest.mark.gpu),
]
CENTRE, WIDTH = np.array([31.0, -17.0]), 18.0


def gaussian(shape, pixel):
    y, x = ((np.arange(n) - (n - 1) / 2) * pixel for n in shape)
    return np.exp(-((x - CENTRE[0]) ** 2 + (-y[:, None] - CENTRE[1]) ** 2) / (2 * WIDTH**2))


def gaussian_sinogram(geometry):
    """The blob's exact line integrals, from the documented conventions alone."""
    b = geometry.angles[:, None]
    u = (
        np.arange(geometry.cells) - (geometry.cells - 1) / 2 - geometry.detector_offset
    ) * geometry.detector_pitch
    u = -u if geometry.detector_reversed else u
    across, forward, centre = np.exp(1j * b), 1j * np.exp(1j * b), complex(*CENTRE)
    if geometry.detector == "parallel":
        start, direction = u * across, forward
    else:
        ratio, start = u / geometry.source_to_detector, -geometry.source_to_center * forward
        direction = forward + across * (np.tan(ratio) if geometry.detector == "arc" else ratio)
    distance = ((centre - start) / direction).imag * abs(direction)
    return np.sqrt(2 * np.pi) * WIDTH * np.exp(-(distance**2) / (2 * WIDTH**2))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.slow
def test_projections_are_the_analytic_line_integrals(backend, detector):
    geometry = small_geometry(
        detector, views=8, detector_offset=3.25, detector_reversed=detector != "arc"
    )
    space = odl_caol.image_space((120, 130), 2.0, "float64")
    sinogram = ray_transform(space, geometry, backend)(
        odl_caol.to_element(space, gaussian((120, 130), 2.0))
    )
    assert relative(sinogram.data, gaussian_sinogram(geometry)) < 0.01


@pytest.mark.parametrize("detector", DETECTORS)
def test_simulation_and_fbp_follow_the_same_conventions(detector, rng):
    angles = rng.permutation(90) * np.pi / 45 - 1
    geometry = small_geometry(detector, angles=angles, detector_offset=-2.5, detector_reversed=True)
    exact, image = gaussian_sinogram(geometry), gaussian((120, 130), 2.0)
    assert relative(odl_caol.line_integrals(image, 2.0, geometry), exact) < 0.005
    scan = odl_caol.Scan(exact, geometry, image_shape=(120, 130), pixel_size=2.0)
    assert relative(odl_caol.reconstruct(scan, "fbp"), image) < 0.0134


@pytest.mark.parametrize("backend", BACKENDS[:2])
@given(
    st.sampled_from(DETECTORS),
    st.sampled_from(WEIGHTINGS),
    st.sampled_from([float, complex]),
    st.integers(0, 999),
)
def test_adjoint_identity(backend, detector, weighting, dtype, seed):
    rng = np.random.default_rng(seed)
    angles = np.sort(np.append(rng.uniform(0, 6, rng.integers(0, 5)), rng.integers(8) * np.pi / 4))
    geometry = small_geometry(detector, angles=angles, cells=30, detector_offset=rng.uniform(-3, 3))
    space = odl.uniform_discr([-30, -50], [30, 34], (20, 28), dtype=dtype, nodes_on_bdry=False)
    if backend == "native" and weighting != "cells":
        entries = weighted_space("array" if weighting == "array" else "plain", (20, 9), dtype)
        partition = odl.uniform_partition(
            [-30, -50], [30, 34], (20, 9), nodes_on_bdry=weighting == "boundary nodes"
        )
        space = odl.DiscretizedSpace(partition, entries)
    operator = ray_transform(space, geometry, backend)
    x, y = random_element(space, rng), random_element(operator.range, rng)
    scale = operator(x).norm() * y.norm() * (1e-11 if backend == "native" else 1e-5)
    assert operator(x).inner(y) == pytest.approx(x.inner(operator.adjoint(y)), abs=scale)


@needs_astra
def test_a_users_own_odl_geometry_agrees_with_odls_astra():
    space = odl.uniform_discr([-100, -120], [140, 120], (120, 120), dtype="float32")
    partitions = odl.uniform_partition(0, 5, 9), odl.uniform_partition(-200, 230, 150)
    geometry = tomo.FanBeamGeometry(
        *partitions, 400, 200, src_to_det_init=(1, 1), translation=(5, -3)
    )
    image, out = (
        space.element(gaussian((120, 120), 2.0)),
        tomo.RayTransform(space, geometry, impl="astra_cpu").range.zero(),
    )
    tomo.RayTransform(space, geometry, impl=NativeBackend)(image, out=out)
    assert (
        relative(out.data, tomo.RayTransform(space, geometry, impl="astra_cpu")(image).data) < 0.01
    )
    assert "native" not in str(list(RAY_TRAFO_IMPLS)).lower()


@pytest.mark.parametrize("rays", [1, 3])
def test_psi_uses_the_squared_system_matrix(rng, rays):
    operator = ray_transform(
        odl_caol.image_space((7, 9), 4.0, "float64"),
        small_geometry("arc", 7, cells=20),
        "native",
        rays_per_cell=rays,
    )
    matrix, weights = dense(operator), rng.uniform(1, 9, operator.range.shape)
    for squared, entries in ((True, matrix**2), (False, matrix)):
        expected = np.sqrt(weights.ravel() @ entries / entries.sum(axis=0))
        assert np.allclose(
            odl_caol.spatial_strength(operator, weights, squared=squared).ravel(), expected
        )


@pytest.mark.data
def test_our_projection_and_fbp_explain_mirts():
    scan, truth = datasets.measured_scan("dose10000").in_order(), datasets.xcat_test_slice()
    space = odl_caol.image_space(840, truth.pixel_size)
    sinogram = ray_transform(space, scan.geometry, "native")(
        odl_caol.to_element(space, truth.pixels.T)
    ).data
    assert (scan.weights * (sinogram - scan.sinogram) ** 2).mean() < 1.1
    theirs = odl_caol.read_array(odl_caol.fetch_data("xcat/dose10000/xfbp.mat")).T * odl_caol.HU
    comparison = odl_caol.compare(odl_caol.reconstruct(scan, "fbp", preset="paper"), theirs)
    assert comparison.rmse_hu < 0.3
    assert comparison.pixels == 137_208


@pytest.mark.data
@pytest.mark.parametrize("backend", BACKENDS[1:])
def test_astra_on_the_arc_agrees_with_native_to_a_percent(backend):
    space, geometry = odl_caol.image_space(420, 500 / 512), odl_caol.scanner_geometry(views=41)
    image = odl_caol.to_element(
        space, odl_caol.match_grid(datasets.xcat_test_slice().pixels, (420, 420))
    )
    ours, theirs = (
        ray_transform(space, geometry, name)(image).data for name in ("native", backend)
    )
    assert relative(theirs, ours) < 0.01


@pytest.mark.parametrize("backend", BACKENDS[1:])
@pytest.mark.slow
def test_reconstruction_with_astra_matches_native(backend):
    assert odl_caol.check_backend(backend).passed
    scan = small_scan(small_geometry("arc"))
    ours, theirs = (rmse(odl_caol.reconstruct(scan, backend=name)) for name in ("native", backend))
    assert theirs < 1.5 * ours < rmse(odl_caol.reconstruct(scan, "fbp"))


@pytest.mark.parametrize("fault", ["gain", "pixels", "rays", "blur"])
@pytest.mark.sampled
def test_reconstruction_is_stable_with_a_back_projector_ten_percent_off(fault, monkeypatch):
    scan, exact = small_scan(), NativeBackend.back_project
    expected = rmse(odl_caol.reconstruct(scan, backend="native"))

    def faulty(self, sinogram):
        rng = np.random.default_rng(0)
        if fault == "rays":
            return exact(self, sinogram * (1 + 0.1 * rng.choice([-1, 1], sinogram.shape[1])))
        image = exact(self, sinogram)
        if fault == "blur":
            return 0.9 * image + 0.05 * (np.roll(image, 1, 0) + np.roll(image, -1, 1))
        return image * (1.1 if fault == "gain" else 1 + 0.1 * rng.choice([-1, 1], image.shape))

    monkeypatch.setattr(NativeBackend, "back_project", faulty)
    early, late = (
        rmse(odl_caol.reconstruct(scan, backend="native", iterations=n)) for n in (None, 400)
    )
    assert max(early, late) < 1.3 * expected
