"""A scan goes from its files to the volume slab by slab, and to the same result."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import as_sinograms, projections, relative, write_stack_file

import odl_caol
from odl_caol import ScanWarning, load_scan, open_scan, read_picture, reconstruct
from odl_caol.ct.reading import files
from odl_caol.ct.run import partition
from odl_caol.io.readers.hdf5 import Hdf5Array
from odl_caol.machine import memory

SAMPLES = Path(__file__).parents[1] / "samples"
COUNTS = projections(rows=20)


@pytest.fixture(autouse=True)
def thin_slabs(monkeypatch):
    monkeypatch.setattr(files, "SLAB_BYTES", 3 * COUNTS[:, 0].nbytes)
    monkeypatch.setattr(partition, "STACK_SLABS", (4,))


def scan_file(folder, counts=COUNTS, storage=None, **keys):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("counts", data=counts, **storage or {})
    return write_stack_file(folder, "a.h5", **keys)


@pytest.fixture
def reads(monkeypatch):
    boxes, read = [], Hdf5Array.read
    monkeypatch.setattr(Hdf5Array, "read", lambda self, box: boxes.append(box) or read(self, box))
    return boxes


def stop_after(share):
    def progress(done):
        if done >= share:
            raise KeyboardInterrupt

    return progress


def test_opening_reads_nothing_and_slices_read_only_themselves(tmp_path, reads):
    path = scan_file(tmp_path, geometry='angles_deg = { stop = 180 }\ndetector_offset = "auto"')
    assert (open_scan(path).shape, reads) == ((20, 30, 48), [])
    part = load_scan(path, slices=slice(4, 6))
    assert np.allclose(part.sinogram, as_sinograms(COUNTS[:, 4:6]), atol=1e-5)
    assert {(box[1].start, box[1].stop) for box in reads} == {(4, 6)}
    with pytest.raises(ValueError, match="slices 18:25 are no rising range within the scan's 0:20"):
        load_scan(path, slices=slice(18, 25))


def test_compressed_projections_are_not_read_again_for_each_slab(tmp_path, reads):
    path = scan_file(tmp_path, storage={"chunks": (1, 20, 48), "compression": "gzip"})
    result = reconstruct(open_scan(path), "fbp", out=tmp_path / "a.npy")
    assert sum(box[0].stop - box[0].start for box in reads) == 2 * 30  # the sample, and the copy
    assert np.array_equal(result.image, reconstruct(load_scan(path), "fbp").image)
    assert {one.name for one in tmp_path.iterdir()} == {"a.h5", "scan.toml", "a.npy", "a.npy.json"}


def test_a_crop_keeps_the_centre_and_the_angles(tmp_path):
    geometry = "angles_deg = { stop = 180 }\ndetector_offset = 1.5\ndetector_reversed = true"
    whole = load_scan(scan_file(tmp_path, geometry=geometry))
    crop = "photons = 3e4\ncrop = { detector = [2, 43], view = [3, 28], slice = [1, 3] }"
    part = load_scan(scan_file(tmp_path, geometry=geometry, data=crop))
    assert np.array_equal(part.sinogram, whole.sinogram[1:3, 3:28, 2:43])
    assert np.allclose(part.geometry.positions, whole.geometry.positions[2:43])
    assert np.array_equal(part.geometry.angles, whole.geometry.angles[3:28])
    with pytest.raises(ValueError, match=r"data.crop.view = \[3, 31\]"):
        load_scan(scan_file(tmp_path, data=crop.replace("28", "31")))


def test_binning_averages_rays_and_keeps_their_places(tmp_path):
    path = scan_file(tmp_path, geometry="angles_deg = { stop = 180 }\nrow_pitch = 0.7")
    whole, coarse = load_scan(path), load_scan(path, binning=5)

    def means(values):
        return values[..., :45].reshape(4, 5, 30, 9, 5).mean(axis=(1, 4))

    assert np.allclose(coarse.sinogram, means(whole.sinogram), atol=1e-6)
    assert np.allclose(1 / coarse.weights, means(1 / whole.weights) / 25)
    assert np.allclose(coarse.geometry.positions, whole.geometry.positions[2:45:5])
    assert (coarse.image_shape, coarse.pixel_size, coarse.row_pitch) == ((10, 10), 5, 3.5)


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".h5", ".mat", ".zarr", ".mrc", ".nii.gz"])
@pytest.mark.sampled
def test_an_interrupted_stream_resumes_to_the_image_of_the_loaded_scan(tmp_path, suffix):
    path, out, shares = scan_file(tmp_path), tmp_path / f"out{suffix}", []
    with pytest.raises(KeyboardInterrupt):
        reconstruct(open_scan(path), "fbp", out=out, progress=stop_after(0.35))
    assert not out.exists()
    with pytest.raises(ValueError, match="other data or settings"):
        reconstruct(open_scan(path), "fbp", out=out, view_step=2)
    with Path(f"{out}.checkpoint").open("ab") as file:
        file.write(b'{"slice": 7, "param')  # as a kill may leave it
    result = reconstruct(open_scan(path), "fbp", out=out, progress=shares.append)
    expected = reconstruct(load_scan(path), "fbp").image
    assert shares[0] == 0.6
    assert np.array_equal(result.image, expected)
    assert np.array_equal(read_picture(out).pixels, expected)
    assert not list(tmp_path.glob("*checkpoint*"))


def test_a_checkpoint_is_refused_once_the_data_has_changed(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        reconstruct(
            open_scan(scan_file(tmp_path)), "fbp", out=tmp_path / "a.npy", progress=stop_after(0.1)
        )
    with pytest.raises(ValueError, match="other data or settings"):
        reconstruct(open_scan(scan_file(tmp_path, COUNTS[::-1])), "fbp", out=tmp_path / "a.npy")


@pytest.mark.slow
def test_workers_read_their_own_slabs_and_choose_their_own_projector(
    tmp_path, monkeypatch, cluster, reads, stand_in_gpu
):
    monkeypatch.chdir(tmp_path)
    scan = open_scan(scan_file(Path()), slices=slice(0, 9))
    there = reconstruct(scan, preset="fast", scheduler=cluster, out="a.npy")
    assert sum(box[1].stop - box[1].start for box in reads) == 7  # the sample alone
    assert there.settings["backend"] == cluster.submit(odl_caol.resolve_backend, "auto").result()
    assert relative(there, reconstruct(scan, preset="fast", backend="native").image) < 0.01


def test_a_dead_row_gives_one_blank_slice_and_one_warning(tmp_path):
    counts = COUNTS.copy()
    counts[:, 5] = 0
    expected = (
        reconstruct(load_scan(scan_file(tmp_path)), "fbp").image
        * (np.arange(20) != 5)[:, None, None]
    )
    for opener in (open_scan, load_scan):
        with pytest.warns(ScanWarning, match="slice 5: no usable ray") as caught:
            result = reconstruct(opener(scan_file(tmp_path, counts)), "fbp")
        assert len(caught) == len(result.settings["findings"]) == 1
        assert np.array_equal(result.image, expected)
    with pytest.raises(ValueError, match="no usable ray"), pytest.warns(ScanWarning):
        reconstruct(open_scan(scan_file(tmp_path, 0 * counts)), "fbp", out=tmp_path / "a.npy")


@pytest.mark.parametrize("limit", ["v2", "v1", "slurm"])
def test_a_jobs_memory_limit_is_respected_before_any_read(tmp_path, monkeypatch, reads, limit):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("counts", (1500, 2048, 2048), "u2", chunks=(1, 2048, 2048))
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    (tmp_path / "cgroup").write_text("4:memory:/job/step\n0::/job/step\n")
    if limit == "slurm":
        monkeypatch.setenv("SLURM_MEM_PER_CPU", "150")
    else:
        path = tmp_path / {"v2": "job/memory.max", "v1": "memory/job/memory.limit_in_bytes"}[limit]
        path.parent.mkdir(parents=True)
        path.write_text("300000000\n")
    scan = open_scan(write_stack_file(tmp_path, "a.h5"))
    for job in (scan.load, lambda: reconstruct(scan, out=tmp_path / "a.npy")):
        with pytest.raises(MemoryError, match=r"0\.[03]0 GB is available within the .*limit"):
            job()
    assert not reads


def test_a_version_1_checkpoint_of_the_command_resumes_with_its_settings(tmp_path):
    for path in SAMPLES.glob("stack_cli_v1.*"):
        shutil.copy(path, tmp_path)
    scan, out, shares = open_scan(tmp_path / "stack_cli_v1.toml"), tmp_path / "stack_cli_v1.tif", []
    with pytest.raises(KeyboardInterrupt):
        reconstruct(scan, out=out, backend="native", progress=stop_after(2 / 3))
    result = reconstruct(scan, out=out, backend="native", progress=shares.append)
    assert min(shares) > 2 / 3
    # Under L0, rounding in the data flips thresholds and moves a slice by up to 0.7%.
    expected = np.load(tmp_path / "stack_cli_v1.expected.npy")
    assert relative(result, expected) < 7e-3 < relative(reconstruct(scan), expected)
    assert (result.settings["penalty"], result.settings["corrections"]) == ("l0", [])
    assert not list(tmp_path.glob("*.checkpoint"))


def test_a_version_2_checkpoint_and_a_cone_beams_scan_file_resume(tmp_path):
    for path in SAMPLES.glob("cone_v1*"):
        shutil.copy(path, tmp_path)
    scan = load_scan(tmp_path / "cone_v1.toml")
    assert (scan.geometry.rows, scan.geometry.row_offset, scan.layers.thickness) == (4, 0.5, 0.75)
    assert (scan.sinogram.shape, scan.nonnegative, scan.beam_hardening) == (
        (4, 4, 6),
        False,
        (1, 0.125),
    )
    geometry = odl_caol.ScanGeometry(
        "parallel", angles=np.arange(4) * 0.75, cells=6, detector_pitch=1.0
    )
    stack = odl_caol.Scan(np.tile(np.float32([0, 1, 2, 2, 1, 0]), (2, 4, 1)), geometry, weights=1.0)
    path, shares = shutil.copy(SAMPLES / "stack_v2.checkpoint", tmp_path), []
    resumed = reconstruct(stack, "fbp", checkpoint=path, progress=shares.append)
    assert shares == [1.0]
    assert np.allclose(resumed.image, reconstruct(stack, "fbp", preset="paper").image, atol=1e-6)
