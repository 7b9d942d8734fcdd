"""A scanner that is not ideal gives nearly the ideal one's image."""

import json
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
from defects import Case, reconstructed
from helpers import discs_sinogram, relative
from instruments import (
    Panel,
    panel_with,
    read_as,
    scattered,
    shaken_slice,
    slice_with,
    two_energies,
)

import odl_caol
from odl_caol import Corrections, Scan, datasets, load_scan, open_scan, reconstruct, save_scan
from odl_caol.ct.calibration.hardening import Curve
from odl_caol.ct.calibration.phase import retrieved
from odl_caol.ct.compat.fields import rays_of
from odl_caol.ct.reading import files
from odl_caol.ct.run import partition

pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")
SAMPLES = Path(__file__).parents[1] / "samples"
RESAMPLING_LOSES = pytest.mark.xfail(strict=True, reason="resampling sharp views costs 1.4 times")
WORDS = {"jitter": "moved back", "drift": "moved back", "flat": "air curves", "roll": "turned back"}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("fault", ["jitter", "drift", "flat"])
@pytest.mark.sampled
def test_a_slice_is_calibrated(fault, seed):
    ratio, _, said = slice_with(fault, seed)
    assert ratio <= 1.3
    assert WORDS[fault] in said and "better with" not in said and "unexplained" not in said


@pytest.mark.parametrize("seed", range(4))
def test_hardening_is_corrected_on_request(seed):
    ratio, result, said = slice_with("hardening", seed)
    assert ratio <= 2 and "jitter" not in said
    assert str(result.settings["calibration"]["beam_hardening"]) in said


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("fault", ["jitter", "roll", "flat"])
@pytest.mark.slow
def test_a_volume_is_calibrated(fault, seed):
    ratio, _, said = panel_with(fault, seed)
    assert WORDS[fault] in said and "better with" not in said and "unexplained" not in said
    assert ratio <= 1.3


@pytest.mark.parametrize("fault", ["jitter", "flat", "hardening"])
def test_fbp_is_calibrated_too(fault):
    assert slice_with(fault, 1, method="fbp")[0] <= 1.1


@pytest.mark.parametrize(
    ("fault", "kind"), [("jitter", "motion"), ("roll", "alignment"), ("flat", "flat")]
)
@pytest.mark.slow
def test_each_part_can_be_turned_off(fault, kind):
    on, off = (
        panel_with(fault, 2, method="fbp", corrections=Corrections(**{kind: one}))[0]
        for one in (True, False)
    )
    assert on < 1.15 and off > 1.05 * on


@pytest.mark.parametrize("is_reversed", [False, True])
@pytest.mark.slow
def test_the_shifts_are_saved_in_the_files_own_cells(is_reversed, rng, tmp_path):
    panel, layout = Panel(0), {"detector_reversed": is_reversed}
    shifts = rng.standard_normal((2, panel.views))
    reconstruct(
        panel.scan(panel.rays(shifts=shifts, **layout), layout), "fbp", out=tmp_path / "a.npy"
    )
    saved = json.loads((tmp_path / "a.npy.json").read_text())["calibration"]["shifts"]
    angles = np.radians(saved["angles_deg"])
    waves = np.column_stack([np.cos(angles), np.sin(angles)])
    across = saved["cells"] - shifts[0]
    assert np.std(across - waves @ np.linalg.lstsq(waves, across)[0]) < 0.1
    assert np.std(saved["rows"] - shifts[1]) < 0.1


@pytest.mark.parametrize("is_reversed", [False, True])
@pytest.mark.parametrize("is_cone", [True, False])
@pytest.mark.slow
def test_a_given_pose_follows_the_manual_and_survives_saving(is_cone, is_reversed, tmp_path):
    panel, pose = Panel(0, is_cone), {"roll_deg": 5.0, "axis_offset": 6.0}
    layout = {"detector_offset": -1.5, "detector_reversed": is_reversed}
    layout |= {"row_offset": 2.0} if is_cone else {}
    scan, ideal = panel.scan(panel.rays(**pose, **layout), layout, **pose), panel.scan(panel.rays())
    image = reconstruct(scan, "fbp").image
    assert panel.error(image, may_move=not is_cone) < 1.3 * panel.error(reconstruct(ideal, "fbp"))
    save_scan(tmp_path / "scan.toml", scan)
    for again in (replace(scan, nonnegative=True), open_scan(tmp_path / "scan.toml")):
        assert relative(reconstruct(again, "fbp").image, image) < 1e-3
    assert scan.file_offset == pytest.approx(-1.5)


@pytest.mark.parametrize("detector", [pytest.param("flat", marks=RESAMPLING_LOSES), "arc"])
def test_an_axis_far_beside_the_central_ray(detector):
    case = Case.random(1, detector=detector, offset=0.0, cells=100)
    geometry, side, total = case.geometry, 12.0, 0
    for view, angle in enumerate(geometry.angles):
        moved = [(v, c + side * np.exp(1j * angle), *rest) for v, c, *rest in case.ellipses]
        rays = replace(case, ellipses=moved, geometry=geometry.take(view)).sinogram
        total = total + np.eye(geometry.views)[:, [view]] * rays
    assert case.error(reconstruct(read_as(case, total, axis_offset=side))) < 1.3 * case.error(
        reconstruct(case.scan())
    )


@pytest.mark.parametrize("rows", [-4.0, 5.5])
def test_the_sources_height_is_found(rows):
    panel = Panel(0)
    rays = panel.rays(row_offset=rows)
    assert panel.scan(rays, {"row_offset": "auto"}).geometry.row_offset == pytest.approx(
        rows, abs=0.3
    )


def test_a_height_that_the_data_cannot_tell_is_refused():
    rod = np.broadcast_to(Panel(0).rays()[20], (40, 40, 40))
    far = {"row_offset": "auto", "row_pitch": 0.5}
    with pytest.raises(ValueError, match='row_offset = "auto" cannot be found'):
        Panel(0).scan(rod, far)


@cache
def troubled(is_cone):
    panel, rng = Panel(2, is_cone), np.random.default_rng(0)
    rays = panel.rays(3.0, shifts=0.6 * rng.standard_normal((2, panel.views)))
    return panel.scan(rays + 0.1 * np.linspace(-1, 1, 40) ** 2, roll_deg=3.0)


@pytest.mark.parametrize("is_cone", [True, False])
@pytest.mark.slow
def test_slabs_from_a_file_share_one_calibration(is_cone, tmp_path, monkeypatch):
    whole = reconstruct(troubled(is_cone), "fbp")
    save_scan(tmp_path / "scan.toml", troubled(is_cone))
    monkeypatch.setattr(partition.Partition, "slab_size", lambda *_: 8 if is_cone else 1)
    monkeypatch.setattr(files, "SLAB_BYTES", 1)
    streamed = reconstruct(open_scan(tmp_path / "scan.toml"), "fbp")
    assert whole.settings["calibration"].keys() == {"flat_field", "shifts"}
    assert relative(streamed.image, whole.image) < 0.01


@pytest.mark.slow
def test_slices_that_are_solved_alone_take_rays_from_their_neighbours():
    panel, options = Panel(1, False), {"preset": "fast", "filters": "small"}
    scan = panel.scan(panel.rays(6.0), roll_deg=6.0)
    turned, shifted = (
        reconstruct(one, corrections=False, **options) for one in (scan, scan.changed(roll_deg=0.0))
    )
    assert panel.error(turned) < 0.6 * panel.error(shifted)


def shaken_stack():
    """Return two slices whose views are moved by whole cells. They are exact on any machine."""
    views = np.round(64 * discs_sinogram(24, 48)) / 64
    views = np.array([np.roll(view, index**2 % 5 % 3 - 1) for index, view in enumerate(views)])
    geometry = odl_caol.ScanGeometry(
        "parallel", angles=np.arange(24) * (np.pi / 24), cells=48, detector_pitch=1.0
    )
    return Scan(np.array([views, views]), geometry, weights=2e3)


def test_a_checkpoint_keeps_its_calibration(tmp_path, monkeypatch):
    anew = reconstruct(shaken_stack(), "ep")
    monkeypatch.setattr("odl_caol.ct.run.run.Run.calibrated", None)
    path = shutil.copy(SAMPLES / "calibrated_v3.checkpoint", tmp_path)
    resumed = reconstruct(shaken_stack(), "ep", checkpoint=path)
    assert np.ptp(resumed.settings["calibration"]["shifts"]["cells"]) > 0.9
    assert relative(resumed.image[1], resumed.image[0]) < 0.02
    assert relative(resumed.image[0], anew.image[0]) < 0.05


@pytest.mark.parametrize("seed", range(20))
def test_a_curve_undoes_scatter_exactly_and_has_its_slopes(seed):
    rng = np.random.default_rng(seed)
    rays, level = rng.uniform(0, 4, 50), rng.uniform(0.01, 0.1)
    read = scattered(rays, level)
    assert Curve(read.max(), scatter=level).values_and_slopes(read)[0] == pytest.approx(rays)
    curve = Curve(2.0, *rng.uniform(0, 0.1, 3))
    (low, slopes), (high, _) = (curve.values_and_slopes(rays - 1 + step) for step in (0, 1e-7))
    assert (high - low) / 1e-7 == pytest.approx(slopes, rel=1e-4)


@pytest.mark.parametrize("detector", ["parallel", "cone"])
def test_paganins_filter_undoes_the_transport_of_intensity(detector):
    panel, energy, distance, ratio = Panel(0, detector == "cone"), 12.398420, 2e6, 2e3
    pitch, zoom = 100 / 32, 2 if panel.is_cone else 1
    light = np.exp(-scipy.ndimage.gaussian_filter(panel.rays(), (1.5, 0, 1.5)))
    bends = sum(scipy.ndimage.correlate1d(light, [1, -2, 1], axis) for axis in (0, 2)) / pitch**2
    fringed = light - 1e-7 * (distance / zoom) * ratio / (4 * np.pi) * bends
    phase = {"energy_kev": energy, "distance": distance, "delta_over_beta": ratio}
    options = {} if panel.is_cone else {"row_pitch": pitch}
    scan = Scan(-np.log(fringed), panel.geometry(), weights=1e4, phase=phase, **options)
    assert relative(scan.sinogram, -np.log(light)) > 0.05
    assert np.allclose(retrieved(rays_of(scan)).values, -np.log(light), atol=1e-4)


def test_fringes_are_named_and_then_filtered(tmp_path):
    case = Case.random(0)
    light, area = np.exp(-case.sinogram), 0.8 * case.geometry.detector_pitch**2
    rays = -np.log(light - 0.8 * scipy.ndimage.correlate1d(light, [1, -2, 1]))
    plain, said = reconstructed(lambda: read_as(case, rays))
    phase = {"energy_kev": 12.39842, "distance": 1e4, "delta_over_beta": area * 4 * np.pi / 1e-3}
    save_scan(tmp_path / "scan.toml", read_as(case, rays, phase=phase))
    filtered, later = reconstructed(lambda: load_scan(tmp_path / "scan.toml"))
    assert "data.phase" in said and "nonnegative" not in said and "fringes" not in later
    assert case.error(filtered) < 1.3 * case.error(reconstruct(case.scan())) < case.error(plain) / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"roll_deg": 2.0}, "roll_deg needs a cone beam"),
        ({"roll_deg": "auto"}, "roll_deg needs a cone beam"),
        ({"roll_deg": 80.0}, "exchange rows and cells"),
        ({"roll_deg": 2.0, "axis_tilt": 0.3}, "not both"),
        ({"axis_offset": 500.0}, "outside the"),
        ({"beam_hardening": "automatic"}, "beam_hardening"),
        ({"phase": {"energy": 20}}, "needs the keys"),
        ({"phase": {"energy_kev": 20, "distance": -1, "delta_over_beta": 1}}, "distance"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        Case.random(0).scan(**options)


def test_jitter_and_hardening_together(rng):
    case = Case.random(1)
    shifts = rng.standard_normal(case.geometry.views)
    shaken = np.log(1e12 / shaken_slice(replace(case, photons=1e12), shifts))
    _, said = reconstructed(
        lambda: read_as(case, two_energies(shaken, 0.45), beam_hardening="auto")
    )
    assert "moved back" in said and "corrected with" in said and "unexplained" not in said


@pytest.mark.data
@pytest.mark.slow
def test_the_measured_scans_gain():
    assert odl_caol.held_out_error(datasets.measured_scan("imat"), view_step=3) <= 0.043
    disc = replace(datasets.measured_scan("ta"), beam_hardening="auto")
    image = reconstruct(disc, view_step=12).image
    acrylic = image[scipy.ndimage.binary_erosion(image > np.quantile(image, 0.9) / 2, iterations=5)]
    assert acrylic.std() < 0.03 * acrylic.mean()
