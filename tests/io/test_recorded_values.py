"""Values that a format stores in a way of its own, the beam's monitor, and sheared series."""

import json
import warnings

import h5py
import mrcfile
import numpy as np
import pydicom
import pytest
from helpers import as_sinograms, projections, write_stack_file

import odl_caol
from odl_caol import ScanWarning, load_scan, load_volumes, open_scan, read_array
from odl_caol.checkpoints.models import Model

COUNTS = projections()
BEAM = np.linspace(1.1, 0.7, 30)


def item(**tags):
    dataset = pydicom.Dataset()
    dataset.update(tags)
    return dataset


def write_dicom(path, pixels, shade="MONOCHROME2", **tags):
    tags = {"SOPClassUID": pydicom.uid.CTImageStorage, "Modality": "CT"} | tags
    dataset = item(SeriesInstanceUID="2.25.1", **tags)
    dataset.set_pixel_data(pixels.astype("u2"), shade, 16)
    dataset.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize("tags", [{}, {"Modality": "XA", "shade": "MONOCHROME1"}])
def test_dicom_projections_are_rescaled_only_and_follow_their_numbers(tmp_path, rng, tags):
    tags = tags | {"RescaleSlope": 0.5, "RescaleIntercept": -10}
    for number, name in enumerate(rng.choice(999, 30, replace=False)):
        path = tmp_path / f"1.2.{name}.dcm"
        write_dicom(path, 2 * COUNTS[number] + 20, InstanceNumber=number + 1, **tags)
    write_dicom(tmp_path / "flat.ima", np.full((6, 48), 60_020), **tags)
    scan_file = write_stack_file(tmp_path, "*.dcm", 'flat = "flat.ima"')
    assert np.allclose(load_scan(scan_file).sinogram, as_sinograms(COUNTS), atol=1e-5)
    path.rename(tmp_path / "last")
    write_dicom(path, COUNTS[0], InstanceNumber=33, **tags)
    with pytest.raises(ValueError, match="jump from 29 to 33"):
        open_scan(scan_file)


def test_slices_without_positions_follow_their_numbers(tmp_path):
    for number, name in enumerate("cadb"):
        write_dicom(tmp_path / f"{name}.dcm", np.full((4, 4), number), InstanceNumber=number)
    for pixels in read_array(tmp_path), load_volumes(tmp_path)[0].pixels:
        assert (np.diff(pixels[:, 0, 0]) > 0).all()


@pytest.mark.parametrize("is_enhanced", [False, True])
def test_a_tilted_gantrys_ball_is_round(tmp_path, is_enhanced):
    down = np.array([0, np.cos(0.35), -np.sin(0.35)])
    axis = (np.arange(32) - 15.5) * 1.5
    planes = axis[:, None, None] * down + axis[:, None] * np.array([1, 0, 0])
    points = planes + np.outer(1.5 * (np.arange(20) - 9.5), [0, 0, 1])[::-1, None, None]
    pixels = 1000 * (np.linalg.norm(points, axis=-1) < 12)
    tags = {"PixelSpacing": [1.5, 1.5], "RescaleSlope": 1, "RescaleIntercept": -1000}
    tags["ImageOrientationPatient"] = [1, 0, 0, *down.round(6).tolist()]
    corners = [{"ImagePositionPatient": one.round(4).tolist()} for one in points[:, 0, 0]]
    if is_enhanced:
        groups = [item(PlanePositionSequence=[item(**corner)]) for corner in corners]
        write_dicom(tmp_path / "a.dcm", pixels, PerFrameFunctionalGroupsSequence=groups, **tags)
    else:
        for index, corner in enumerate(corners):
            write_dicom(tmp_path / f"{index}.dcm", pixels[index], **tags, **corner)
    with pytest.warns(UserWarning, match=r"tilt of 20\.1 degrees"):
        (volume,) = load_volumes(tmp_path)
    places = np.argwhere(volume.pixels > 0.01) * [volume.slice_spacing, 1.5, 1.5]
    assert np.allclose(np.cov(places.T), np.eye(3) * 12**2 / 5, atol=1.5)


@pytest.mark.parametrize(
    ("air", "lowered", "keys"),
    [
        (5e4, True, "photons = 5e4"),
        (5e4, False, "photons = 5e4"),
        (9e3, True, "photons = 9e3"),
        (9e3, True, 'flat = "flat.mrc"'),
        (4e4, False, 'flat = "flat.mrc"'),
        (4e4, True, 'flat = "flat.mrc"\ndark = "dark.mrc"'),
        (4e4, False, 'flat = "flat.mrc"\ndark = "dark.mrc"'),
        (200, False, "photons = 200"),
    ],
)
def test_unsigned_counts_in_a_signed_file(tmp_path, air, lowered, keys):
    counts = np.ceil(COUNTS * (air / 3e4))
    unsigned, signed, half = ("u2", "i2", 32768) if air > 255 else ("u1", "i1", 128)
    for name, values in {"a": counts, "flat": 0 * counts[0] + air, "dark": 0 * counts[0]}.items():
        stored = (values - half).astype(signed) if lowered else values.astype(unsigned).view(signed)
        mrcfile.write(tmp_path / f"{name}.mrc", stored)
    with pytest.warns(ScanWarning, match="32768 is added" if lowered else "wrapped around$"):
        scan = load_scan(write_stack_file(tmp_path, "a.mrc", keys))
    assert np.allclose(scan.sinogram, np.log(air / counts).swapaxes(0, 1), atol=1e-5)


@pytest.mark.parametrize("fault", ["noise", "gap", "marker"])
def test_signed_counts_with_some_negative_values_are_kept(tmp_path, rng, fault):
    counts = (COUNTS // 2).astype("i2")
    faults = {"noise": rng.normal(0, 1500, (30, 6, 20)), "gap": -1, "marker": -32768}
    counts[..., 10:30] = faults[fault]
    np.save(tmp_path / "a.npy", counts)
    values = open_scan(write_stack_file(tmp_path, "a.npy")).source.values
    assert np.array_equal(values, counts.swapaxes(0, 1))


@pytest.fixture
def dimmed(tmp_path):
    np.save(tmp_path / "a.npy", COUNTS * BEAM[:, None, None])
    np.savez(tmp_path / "log.npz", beam=BEAM, short=BEAM[1:], square=np.ones((30, 2)))
    rows = (f"{view};{6 * view};{beam:.6f}".replace(".", ",") for view, beam in enumerate(BEAM))
    (tmp_path / "log.csv").write_text("\n".join(["view;angle;I0", *rows]))
    return tmp_path


@pytest.mark.parametrize("monitor", ['{ file = "log.npz", key = "beam" }', '"log.csv"'])
def test_a_monitor_is_applied_to_each_view_of_a_crop(dimmed, monitor):
    keys = f"photons = 3e4\nmonitor = {monitor}\ncrop = {{ view = [4, 28] }}"
    lazy = open_scan(write_stack_file(dimmed, "a.npy", keys))
    scan = lazy.load()
    assert np.allclose(scan.sinogram, as_sinograms(COUNTS[4:28]), atol=1e-5)
    assert np.allclose(scan.weights, (COUNTS * BEAM[:, None, None])[4:28].swapaxes(0, 1))
    assert any(path.stem == "log" for path in lazy.inputs)


@pytest.mark.parametrize("photons", ["3e4", '"auto"'])
def test_exposures_may_differ_widely(tmp_path, photons):
    exposures = np.where(np.arange(30) % 3, 0.2, 3.0)
    np.save(tmp_path / "a.npy", COUNTS * exposures[:, None, None])
    np.save(tmp_path / "m.npy", exposures if photons == "3e4" else 500 * exposures)
    scan = load_scan(write_stack_file(tmp_path, "a.npy", f'photons = {photons}\nmonitor = "m.npy"'))
    assert np.allclose(scan.sinogram, as_sinograms(COUNTS), atol=0.003)


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        (BEAM[1:], "has 29 readings, but the data has 30 views"),
        (np.ones((30, 2)), r"one number a view, got the shape \(30, 2\)"),
        (np.where(np.arange(30) == 7, 0, BEAM), "must be positive, but has 0 at 7"),
        (np.where(np.arange(30) == 7, np.nan, BEAM), "must be positive, but has nan at 7"),
        (200 * BEAM, "must be relative to the flat field"),
        (0.1 * BEAM, "must be relative to the flat field"),
    ],
)
def test_a_wrong_monitor_is_named(dimmed, readings, message):
    np.save(dimmed / "m.npy", readings)
    with pytest.raises(ValueError, match=rf"data\.monitor.*{message}"):
        load_scan(write_stack_file(dimmed, "a.npy", 'photons = 3e4\nmonitor = "m.npy"'))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ('{ file = "log.csv", kye = "I0" }', "unknown key data.monitor.kye.*key"),
        ('{ key = "I0" }', "the key data.monitor.file is missing"),
        ("true", "data.monitor = True is not allowed"),
    ],
)
def test_a_mistyped_monitor_is_named(dimmed, value, message):
    with pytest.raises(ValueError, match=message):
        open_scan(write_stack_file(dimmed, "a.npy", f"photons = 3e4\nmonitor = {value}"))


def nxtomo(folder, readings, keys=""):
    """Write a dark frame, a flat one, the views in `BEAM`, and a flat one."""
    flat = np.full((1, 6, 48), 3e4)
    with h5py.File(folder / "a.nxs", "w") as file:
        frames = [0 * flat, 1.2 * flat, COUNTS * BEAM[:, None, None], 0.9 * flat]
        file["entry/instrument/detector/data"] = np.concatenate(frames)
        file["entry/instrument/detector/image_key"] = [2, 1, *[0] * 30, 1]
        file["entry/control/data"] = readings
    return write_stack_file(folder, "a.nxs", keys)


def test_nxtomos_own_monitor_is_used_unless_it_is_turned_off(tmp_path):
    readings = 200 * np.r_[0, 1.2, BEAM, 0.9]
    with pytest.warns(ScanWarning, match=r"changes by 42%.*entry\.control\.data"):
        scan = load_scan(nxtomo(tmp_path, readings))
    assert np.allclose(scan.sinogram, as_sinograms(COUNTS), atol=1e-5)
    plain = open_scan(nxtomo(tmp_path, readings, "monitor = false"))
    assert plain.source.monitor is None and "monitor" not in json.loads(plain.description)["data"]


@pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")
def test_a_checkpoint_from_before_the_monitor_was_read_is_finished_without_it(
    tmp_path, monkeypatch
):
    def interrupt(share):
        if kept.exists():
            raise KeyboardInterrupt

    path, kept = nxtomo(tmp_path, 200 * np.r_[0, 1.2, BEAM, 0.9], "monitor = false"), tmp_path / "k"
    then = {"corrections": odl_caol.Corrections(metal=False, lag=False), "iterations": 2}
    with monkeypatch.context() as earlier_release, pytest.raises(KeyboardInterrupt):
        earlier_release.setattr("odl_caol.checkpoints.slices.NEWEST", Model.SETTLED)
        odl_caol.reconstruct(open_scan(path), "ep", checkpoint=kept, progress=interrupt, **then)
    wanted = odl_caol.reconstruct(open_scan(path), "ep", **then).image
    path.write_text(path.read_text().replace("monitor = false", ""))
    with pytest.warns(UserWarning, match="begun without the beam monitor"):
        resumed = odl_caol.reconstruct(open_scan(path), "ep", checkpoint=kept, iterations=2)
    assert np.array_equal(resumed.image, wanted)


@pytest.mark.parametrize("readings", [np.zeros(33), np.full(33, 7.0), np.r_[np.ones(32), np.nan]])
def test_a_monitor_that_tells_nothing_leaves_the_scan_as_it_was(tmp_path, readings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        scan = open_scan(nxtomo(tmp_path, readings))
    assert "monitor" not in json.loads(scan.description)["data"]
    assert any("is not used" in str(one.message) for one in caught) == np.isnan(readings).any()
