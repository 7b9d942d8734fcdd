"""Helices, laminography and free paths, against exact integrals of ellipsoids."""

import warnings
from functools import cache

import numpy as np
import odl
import paths
import pytest
from ellipsoids import Ellipsoids, cone, cone_scan
from helpers import relative
from odl.applications import tomo

import odl_caol
from odl_caol import ScanWarning, VectorGeometry, reconstruct
from odl_caol.ct.run import partition

BODY, ROD = Ellipsoids.random(1), Ellipsoids.random(1, height=30)
PATHS = {
    "helix": paths.helix(),
    "parallel helix": paths.helix(detector="parallel"),
    "rolled": VectorGeometry.from_circle(cone(), roll_deg=20),
    "saddle": paths.saddle(),
    "scattered": paths.scattered(),
}
SMALL = paths.helix(16, 16, 4)
pytestmark = pytest.mark.filterwarnings("error::odl_caol.ScanWarning")


@cache
def scan_on(name):
    return cone_scan(BODY, PATHS.get(name) or cone())


@cache
def error_on(name, method="caol"):
    scan, truth = scan_on(name)
    return relative(reconstruct(scan, method).image, truth)


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.sampled
def test_the_projector_gives_the_exact_integrals_and_has_an_exact_adjoint(name, rng):
    scan, truth = scan_on(name)
    operator = odl_caol.ray_transform(scan.grid.space(), scan.geometry, "native")
    rays = operator(scan.grid.to_odl(truth).astype("f4")).data
    assert relative(rays.transpose(2, 0, 1)[::-1], BODY.sinogram(scan.geometry)) < 0.03
    x, y = (one.element(rng.random(one.shape, "f")) for one in (operator.domain, operator.range))
    assert operator(x).inner(y) == pytest.approx(x.inner(operator.adjoint(y)), rel=1e-4)


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.slow
def test_the_default_does_nearly_as_well_as_on_a_circle(name):
    assert PATHS[name].views_per_point == 30
    assert error_on(name) < 1.3 * error_on("circle")


def test_the_keys_mean_what_the_manual_says():
    circle = cone(views=5, degrees=450)  # 0 to 360 degrees
    source, panel, across, _ = (
        VectorGeometry.from_circle(circle, table_feed=40).vectors().reshape(5, 4, 3).swapaxes(0, 1)
    )
    assert np.allclose([source[:, 2], panel[:, 2]], [-20, -10, 0, 10, 20])
    source = VectorGeometry.from_circle(circle, lean_deg=30).vectors()[0, :3]
    assert np.allclose(source, [0, -250 * np.sqrt(0.75), 125])
    across = VectorGeometry.from_circle(circle, roll_deg=30).vectors()[0, 6:9]
    assert np.allclose(across, [6.25 * np.sqrt(0.75), 0, 3.125])
    assert VectorGeometry.from_circle(circle, axis_offset=5).detector_offset == pytest.approx(1.6)


@pytest.mark.parametrize("name", ["cone", "parallel"])
def test_astra_and_odl_convert_in_one_call(name):
    astra = pytest.importorskip("astra")
    angles, cuts = np.arange(5) * 0.7, odl.uniform_partition([-12, -6], [12, 6], (12, 4))
    shape, views = (2.0, 3.0, 4, 12, angles), odl.nonuniform_partition(angles)
    if name == "cone":
        theirs = astra.create_proj_geom("cone", *shape, 100, 50)
        of_odl = tomo.ConeBeamGeometry(views, cuts, 100, 50, pitch=9)
    else:
        theirs, of_odl = (
            astra.create_proj_geom("parallel3d", *shape),
            tomo.Parallel3dAxisGeometry(views, cuts),
        )
    ours = VectorGeometry.from_astra(theirs)
    assert np.allclose(ours.to_astra()["Vectors"], astra.geom_2vec(theirs)["Vectors"])
    assert astra.geom_size(ours.to_astra()) == (4, 5, 12)
    again = VectorGeometry.from_odl(of_odl).to_odl()
    assert np.allclose(
        again.det_point_position(3, [-5.5, 1.5]), of_odl.det_point_position(2.1, [-11, 4.5])
    )


@pytest.mark.parametrize("detector", ["cone", "parallel"])
@pytest.mark.parametrize("pitch", [1.2, -0.3])
@pytest.mark.sampled
def test_fbp_of_a_helix_has_the_right_values(detector, pitch):
    geometry = paths.helix(views=60, turns=round(4 / abs(pitch)), pitch=pitch, detector=detector)
    scan, truth = cone_scan(BODY, geometry, photons=1e6)
    image = reconstruct(scan, "fbp", corrections=False).image
    assert relative(image, truth) < 0.09
    assert np.median(image[np.isclose(truth, 0.02)]) == pytest.approx(0.02, rel=0.02)


@pytest.mark.parametrize("detector", ["cone", "parallel"])
def test_fbp_of_a_leaning_circle_is_right_for_what_it_can_see(detector):
    """An upright rod has no frequency in the cone that is missing."""
    rod = Ellipsoids([(0.02, np.array([5.0, -4, 0]), np.diag([1 / 20, 1 / 25, 1e-4]))])
    scan, truth = cone_scan(
        rod, paths.leaning(views=90, detector=detector), photons=1e6, image_slices=4
    )
    image = reconstruct(scan, "fbp", corrections=False).image
    assert relative(image, truth) < 0.12
    assert np.median(image[np.isclose(truth, 0.02)]) == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize("name", ["saddle", "scattered"])
def test_fbp_refuses_a_path_without_a_formula(name):
    with pytest.raises(ValueError, match="FBP has no formula"):
        error_on(name, "fbp")


@pytest.mark.parametrize("detector", ["cone", "parallel"])
@pytest.mark.slow
def test_on_a_plate_the_default_beats_ep_and_the_approximation(detector):
    scan, truth = cone_scan(paths.plate(), paths.leaning(detector=detector), image_slices=8)
    with pytest.warns(ScanWarning, match="miss some planes by up to 3. degrees"):
        default, ep, fbp = (
            relative(reconstruct(scan, one).image, truth) for one in ("caol", "ep", "fbp")
        )
    assert default < 0.9 * ep < fbp / 2


def test_a_plate_may_be_wider_than_the_views_and_is_told_to_give_its_thickness():
    body, geometry = paths.plate(radius=900), paths.leaning(16, 16)
    scan, truth = cone_scan(body, geometry, 16, image_slices=4)
    with warnings.catch_warnings(action="ignore"):
        result, tall = (
            reconstruct(one, preset="fast") for one in (scan, cone_scan(body, geometry, 16)[0])
        )
    assert result.image.mean() == pytest.approx(truth.mean(), rel=0.05)
    assert len(result.settings["findings"]) == 1
    assert any("give its thickness" in line for line in tall.settings["findings"])


def test_a_feed_that_leaves_gaps_is_named():
    scan = cone_scan(BODY, paths.helix(16, 16, 2, pitch=3.0), 16)[0]
    with pytest.warns(ScanWarning, match="miss some planes"):
        reconstruct(scan, "fbp")


def test_a_long_helix_goes_in_slabs_that_read_their_own_views(monkeypatch):
    scan, truth = cone_scan(ROD, paths.helix(24, 20, 9), 24, image_slices=64)
    whole, views = reconstruct(scan, preset="fast").image, []
    parts = partition.Partition.parts

    def spied(self, size):
        views[:] = [len(part.views) for part in parts(self, size)]
        return parts(self, size)

    monkeypatch.setattr(partition.Partition, "_sizes", lambda *_: [16])
    monkeypatch.setattr(partition.Partition, "parts", spied)
    result = reconstruct(scan, preset="fast")
    assert max(views) < 0.5 * scan.geometry.views
    assert len({str(one["features"]) for one in result.settings["parameters"]}) == 1
    errors = [np.linalg.norm(one - truth, axis=(1, 2)) for one in (result.image, whole)]
    assert (errors[0] < 1.15 * errors[1]).all()
    assert relative(reconstruct(scan, "fbp").image, truth) < 0.11


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ep"},
        {"preset": "fast"},
        {"preset": "paper"},
        {"preset": "best"},
        {"strength": "auto"},
    ],
    ids=str,
)
@pytest.mark.sampled
def test_every_preset_works_on_a_helix(options):
    scan, truth = cone_scan(BODY, SMALL, 16)
    baseline = relative(reconstruct(scan, "fbp").image, truth)
    assert relative(reconstruct(scan, **options).image, truth) < 0.8 * baseline


def test_rings_zingers_and_the_air_level_are_corrected_on_a_helix(rng):
    geometry = PATHS["helix"]
    gain = np.full((geometry.rows, geometry.views, geometry.cells), 1.05)
    gain[:, :, 13] *= 0.9
    gain.flat[rng.choice(gain.size, 40)] *= 2.5
    scan, truth = cone_scan(BODY, geometry, gain=gain)
    with pytest.warns(ScanWarning) as caught:
        result = reconstruct(scan)
    for word in ("cells 13", "outlying rays", "air reads"):
        assert any(word in str(one.message) for one in caught), word
    assert relative(result.image, truth) < 1.3 * error_on("helix")


@pytest.mark.gpu
@pytest.mark.parametrize(
    "geometry",
    [
        SMALL,
        paths.leaning(16, 16, "parallel"),
        pytest.param(
            paths.scattered(16, 16),
            marks=pytest.mark.xfail(
                strict=True, raises=AssertionError, reason="ASTRA's pair ends 1.2 times as far off"
            ),
        ),
    ],
)
def test_the_gpu_path_agrees_with_the_cpu(geometry):
    pytest.importorskip("torch")
    scan, truth = cone_scan(BODY, geometry, 16)
    cpu, gpu = (
        relative(reconstruct(scan, preset="fast", corrections=False, **place).image, truth)
        for place in ({"backend": "native"}, {"backend": "astra_cuda", "device": "cpu"})
    )
    assert gpu < 1.15 * cpu


@pytest.mark.parametrize(
    ("vectors", "message"),
    [
        (np.ones((3, 11)), "twelve numbers"),
        (np.ones((3, 12)), "do not cross the panel"),
        ([[0, 100, 0, 0, 200, 0, 1, 0, 0, 0, 0, -1]], "behind the source"),
        (np.full((1, 12), np.nan), "vectors"),
    ],
)
def test_bad_vectors_are_named(vectors, message):
    with pytest.raises(ValueError, match=message):
        VectorGeometry(vectors, cells=8, rows=4)


def test_a_row_of_a_path_is_not_taken_for_a_slice():
    with pytest.raises(ValueError, match="no 2-D scan"):
        reconstruct(scan_on("helix")[0].slices()[5])
