"""The shapes in which `Scan.from_counts` takes what air reads."""

import numpy as np
import pytest
from helpers import discs_sinogram

from odl_caol import Scan, ScanGeometry, ScanWarning

RAYS = discs_sinogram() * np.array([0.5, 0.75, 1])[:, None, None]
GEOMETRY = ScanGeometry("parallel", angles=np.arange(30) * np.pi / 30, cells=48, detector_pitch=1.0)
AIR = np.random.default_rng(0).uniform(1e4, 3e4, RAYS.shape)


@pytest.mark.parametrize(
    ("name", "given", "air"),
    [
        ("flat", AIR[:, 0], AIR[:, :1]),
        ("flat", AIR[0], AIR[:1]),
        ("photons", AIR[:, 0], AIR[:, :1]),
        ("photons", AIR[0, :, :1], AIR[:1, :, :1]),
        ("photons", AIR[0, :, 0].tolist(), AIR[:1, :, :1]),
        ("photons", AIR[0, 0], AIR[:1, :1]),
    ],
)
def test_air_of_any_ordinary_shape_is_divided_out(name, given, air):
    counts = air * np.exp(-RAYS)
    scan = Scan.from_counts(counts, GEOMETRY, **{name: given})
    assert scan.sinogram == pytest.approx(RAYS, abs=1e-5)
    if name == "photons":  # Poisson's variance of the logarithm is one over the counts
        assert scan.weights == pytest.approx(counts, rel=1e-3) and not scan.has_flat


def test_a_picture_that_could_be_views_warns():
    counts = 2e4 * np.exp(-RAYS[:, ::10])
    with pytest.warns(ScanWarning, match=r"flat\[:, None\]"):
        Scan.from_counts(counts, GEOMETRY.take(slice(0, 30, 10)), flat=np.full((3, 48), 2e4))


@pytest.mark.parametrize("photons", [np.full(7, 2e4), np.r_[0, np.full(29, 2e4)]])
def test_bad_photons_are_refused_by_name(photons):
    with pytest.raises(ValueError, match="photons"):
        Scan.from_counts(2e4 * np.exp(-RAYS), GEOMETRY, photons=photons)
