"""The Fourier projector, many views, FDK in passes, and the plan."""

import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from ellipsoids import Ellipsoids, cone, cone_scan
from helpers import projections, relative, small_geometry, write_stack_file
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import odl_caol
from odl_caol import open_scan, plan_reconstruction, reconstruct
from odl_caol.cli.main import app
from odl_caol.ct.geometry.grids import Grid, ZGrid
from odl_caol.ct.projectors import fourier
from odl_caol.ct.projectors.subsets import Projectors
from odl_caol.ct.run import partition, workers
from odl_caol.io.readers import arrays
from odl_caol.machine import memory

BODY = Ellipsoids.random(1, height=1.1)
LAB_CONE = """[data]
file = "p.raw"
shape = [3142, 2000, 2000]
dtype = "uint16"
axes = ["view", "row", "detector"]
kind = "counts"
photons = 5e4
[geometry]
detector = "cone"
source_to_center = 76.7
source_to_detector = 1127.5
detector_pitch = 0.2
row_pitch = 0.2
angles_deg = { stop = 360 }
"""
pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")


@given(st.sampled_from(["parallel", "flat", "arc"]), st.integers(0, 1000))
def test_the_fourier_projector_has_the_exact_integrals_and_its_exact_transpose(detector, seed):
    rng = np.random.default_rng(seed)
    shape, pixel = tuple(rng.integers(40, 60, 2).tolist()), rng.uniform(2.4, 3.5)
    angles = np.sort(rng.uniform(0, 7, 20))
    geometry = small_geometry(detector, angles=angles, detector_offset=rng.uniform(-9, 9))
    grid, centre, width = Grid(shape, pixel), rng.uniform(-12, 12, 2), 10.0
    y, x = ((np.arange(size) - (size - 1) / 2) * pixel for size in shape)
    image = np.exp(-((x[:, None] - centre[0]) ** 2 + (y - centre[1]) ** 2) / 2 / width**2)
    normals = angles[:, None] - geometry.fan_angles
    sides = geometry.ray_distances - centre[0] * np.cos(normals) - centre[1] * np.sin(normals)
    projector = fourier.FourierProjector(geometry, grid)
    exact = np.sqrt(2 * np.pi) * width * np.exp(-(sides**2) / 2 / width**2)
    assert relative(projector.project(image), exact) < 0.015
    one, other = rng.random(image.shape, "f"), rng.random(exact.shape, "f") - 0.4
    products = np.vdot(projector.project(one), other), np.vdot(one, projector.back_project(other))
    assert products[0] == pytest.approx(products[1], rel=1e-3)


def test_a_stack_has_the_same_rays_by_fourier_as_by_tracing(monkeypatch):
    monkeypatch.setattr(fourier, "FEWEST_CROSSINGS", 0)
    geometry, grid = small_geometry("parallel", 130), Grid((40, 50), 2.8, ZGrid(5, 9.0))
    x = np.ascontiguousarray(grid.to_odl(BODY.volume((5, 40, 50), 2.8, 9.0)), "f4")
    traced, transformed = (
        Projectors(geometry, 5, grid, may_use_fourier=one) for one in (False, True)
    )
    assert transformed.is_fourier
    first, second = traced.of_views(0, 1), transformed.of_views(0, 1)
    assert relative(second(x).data, first(x).data) < 0.02
    y = first(x)
    assert second.adjoint(y).inner(second.domain.element(x)) == pytest.approx(
        second(x).inner(y), rel=1e-3
    )


@cache
def dense(detector="parallel", photons=1e4, dead=0):
    fine = odl_caol.random_phantom(224, seed=2)
    geometry = small_geometry(detector, 400, np.pi * (1 + (detector != "parallel")))
    counts = odl_caol.simulate_counts(fine, 1.3, geometry, photons, 0, size=112)
    counts[:, np.random.default_rng(0).choice(112, dead, replace=False)] = np.nan
    scan = odl_caol.Scan.from_counts(
        counts, geometry, photons=photons, image_shape=112, pixel_size=2.6
    )
    return scan, odl_caol.match_grid(fine, (112, 112))


def test_fbp_by_fourier_is_as_near_the_truth_as_that_by_interpolation(monkeypatch):
    scan, truth = dense()
    ours = reconstruct(scan, "fbp", corrections=False).image
    monkeypatch.setattr(fourier, "FEWEST_VIEWS", np.inf)
    theirs = reconstruct(scan, "fbp", corrections=False).image
    assert not np.array_equal(ours, theirs)
    assert relative(ours, truth) == pytest.approx(relative(theirs, truth), rel=0.01)


@pytest.mark.parametrize("method", ["caol", "ep"])
@pytest.mark.parametrize(
    "case", [("parallel", 1e3), ("parallel", 1e6, 8), ("flat", 1e4), ("arc", 100)]
)
@pytest.mark.sampled
def test_the_fourier_projector_gives_as_good_an_image(case, method, monkeypatch, request):
    if method == "ep" and case[1] == 1e6:
        reason = "with no noise, EP gains from aliased detail that the Fourier projector lacks"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    (scan, truth), errors = dense(*case), []
    for fewest in (0, np.inf):
        monkeypatch.setattr(fourier, "FEWEST_CROSSINGS", fewest)
        errors.append(relative(reconstruct(scan, method, corrections=False), truth))
    assert errors[0] != errors[1] and errors[0] < 1.08 * errors[1]


@pytest.mark.gpu
def test_many_views_agree_on_the_gpu_path():
    pytest.importorskip("torch")
    scan, truth = cone_scan(BODY, cone(16, 300), 16)
    cpu, gpu = (
        relative(reconstruct(scan, preset="fast", corrections=False, **place).image, truth)
        for place in ({"backend": "native"}, {"backend": "astra_cuda", "device": "cpu"})
    )
    assert gpu < 1.1 * cpu


@pytest.mark.slow
def test_noise_that_cells_share_is_found_from_many_views():
    geometry, fine = small_geometry("parallel", 320, np.pi), odl_caol.random_phantom(224, seed=2)
    excess = []
    for blur in (0, 1.2):
        flaws = odl_caol.ScannerFlaws(blur=blur)
        counts = odl_caol.simulate_counts(fine, 1.3, geometry, 1e3, 0, flaws=flaws)
        scan = odl_caol.Scan(np.log(1e3 / counts.clip(0.5)), geometry)
        excess.append(reconstruct(scan, "ep").settings["parameters"]["noise_excess"])
    assert excess[0] < 1.1 and excess[1] > 2


@pytest.mark.parametrize(("degrees", "step"), [(360, 1), (220, 1), (360, 2)])
@pytest.mark.slow
def test_fdk_in_passes_gives_the_same_volume(degrees, step, tmp_path, monkeypatch):
    scan = cone_scan(BODY, cone(24, 270, degrees), 24, maximum=0.03)[0]
    odl_caol.save_scan(tmp_path / "a.toml", scan)
    options = {"method": "fbp", "cutoff": 0.9, "view_step": step}
    whole = reconstruct(scan, **options).image
    monkeypatch.setattr(partition, "SLAB_MEMORY", 0)
    assert plan_reconstruction(scan, **options).passes == 4 // step
    assert relative(reconstruct(open_scan(tmp_path / "a.toml"), **options).image, whole) < 0.005


def test_a_slab_in_a_steep_cone_has_the_whole_volumes_rays(rng):
    geometry, grid = cone(32, 5, rows=120, row_pitch=2.0), Grid((32, 32), 3.125, ZGrid(32, 3.125))
    slab, volume = replace(grid, z_grid=grid.z_grid.part(3, 7)), np.zeros((32, 32, 32), "f4")
    volume[3:7] = rng.random((4, 32, 32))
    thin, whole = (
        Projectors(geometry, 120, one).of_views(0, 1)(np.ascontiguousarray(one.to_odl(values))).data
        for one, values in [(slab, volume[3:7]), (grid, volume)]
    )
    assert relative(thin, whole) < 1e-4


@pytest.mark.slow
def test_thin_slabs_of_a_wide_cone_solve_only_their_own_slices(monkeypatch):
    geometry = cone(40, 30, source_to_center=150.0, source_to_detector=300.0)
    (scan, truth), shapes = cone_scan(BODY, geometry, 40), set()
    whole = reconstruct(scan, corrections=False).image
    monkeypatch.setattr(partition.Partition, "_sizes", lambda *_: [14])
    image = reconstruct(scan, corrections=False, callback=lambda x: shapes.add(x.shape[2])).image
    assert max(shapes) == 14 + 2 * partition.MARGIN
    assert relative(image, truth) < 1.02 * relative(whole, truth)
    errors = [np.linalg.norm(one - truth, axis=(1, 2))[3:-3] for one in (image, whole)]
    assert (errors[0] < 1.15 * errors[1]).all()


@pytest.fixture
def lab_cone(tmp_path, monkeypatch):
    if os.name == "nt":
        pytest.skip("Windows would write all 25 GB of this empty file")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(memory, "_limits", lambda: [(24e9, "")])
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1e11))
    with (tmp_path / "p.raw").open("wb") as file:
        file.truncate(2 * 3142 * 2000 * 2000)
    (tmp_path / "scan.toml").write_text(LAB_CONE)
    return tmp_path / "scan.toml"


def test_a_laboratory_cone_is_planned_within_a_workstation(lab_cone):
    assert plan_reconstruction(open_scan(lab_cone), "fbp").memory < 4e9
    assert plan_reconstruction(open_scan(lab_cone, binning=2)).memory < 16e9
    result = CliRunner().invoke(app, "reconstruct scan.toml -o v.zarr --method fbp --plan")
    assert result.exit_code == 0 and "passes over the views" in result.output
    shape = plan_reconstruction(open_scan(lab_cone), "fbp").shape
    assert f"{2 * 4 * np.prod(shape) / 1e9:.1f} GB of disk" in result.output  # with the checkpoint
    assert sorted(one.name for one in lab_cone.parent.iterdir()) == ["p.raw", "scan.toml"]


@pytest.mark.parametrize(("method", "is_open"), [("caol", True), ("ep", True), ("fbp", False)])
def test_a_plan_says_if_its_time_depends_on_the_data(lab_cone, method, is_open):
    plan = plan_reconstruction(open_scan(lab_cone, binning=4), method)
    assert ("many times as long" in str(plan)) == is_open


@pytest.mark.parametrize("flag", ["--plan", ""])
def test_a_job_that_does_not_fit_is_refused_before_it_reads(flag, lab_cone, monkeypatch):
    def refusal(options):
        result = CliRunner().invoke(app, f"reconstruct scan.toml -o v.npy {options} {flag}")
        assert result.exit_code == 1
        return result.output

    assert "GB of the disk is free" in refusal("--method fbp -o w.h5 -o x.tif")
    monkeypatch.setattr(memory, "_limits", lambda: [(8e9, "")])
    assert "would fit with --bin 4" in refusal("--bin 2")
    lab_cone.write_text(LAB_CONE + "[image]\nslice_thickness = 1e-6")
    assert "slice_thickness" in refusal("")


def test_slabs_follow_the_workers_memory_and_not_the_clients(lab_cone, monkeypatch):
    def cluster(limit):
        described = {"workers": {str(i): {"memory_limit": limit, "nthreads": 2} for i in range(4)}}
        threads = dict.fromkeys(described["workers"], 2)
        return SimpleNamespace(nthreads=lambda: threads, scheduler_info=lambda **_: described)

    scan = open_scan(lab_cone, binning=2)
    monkeypatch.setattr(workers, "_seats", lambda _: {})
    monkeypatch.setattr(memory, "_limits", lambda: [(3e9, "")])
    assert plan_reconstruction(scan, scheduler=cluster(64e9)).memory > 3e9
    with pytest.raises(MemoryError, match=r"4\.00 GB is available to each job"):
        plan_reconstruction(scan, scheduler=cluster(8e9))


def test_a_pool_of_processes_uses_all_its_workers(monkeypatch):
    """Threads stand in for the processes. Each job waits until all eight are running."""
    dask = pytest.importorskip("dask")
    monkeypatch.setattr(threading, "eight_jobs", threading.Barrier(8), raising=False)
    job = SimpleNamespace(results=lambda **_: [threading.eight_jobs.wait(timeout=60)])
    with ThreadPoolExecutor(8) as pool, dask.config.set(pool=pool):
        assert sorted(workers.across_workers([job] * 8, "processes")) == list(range(8))


def test_what_tmpfs_holds_is_not_free(tmp_path, monkeypatch):
    (tmp_path / "job").mkdir()
    files = {"cgroup": "0::/job", "job/memory.max": "800", "job/memory.current": "700"}
    for name, text in (files | {"job/memory.stat": "file 600\nshmem 450"}).items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    assert memory.available_memory() == 250


def test_like_files_of_a_folder_are_not_parsed_and_unlike_ones_are(tmp_path, monkeypatch):
    counts, parsed, open_arrays = projections(), [], arrays.open_arrays
    for index, view in enumerate(counts):
        tifffile.imwrite(tmp_path / f"p{index}.tif", view, byteorder=">" if index == 7 else "<")
    monkeypatch.setattr(
        arrays, "open_arrays", lambda path: parsed.append(path.name) or open_arrays(path)
    )
    scan = open_scan(write_stack_file(tmp_path, "p*.tif"))
    reconstruct(scan, "fbp")
    assert np.array_equal(np.asarray(scan.source.values), counts.swapaxes(0, 1))
    assert sorted(parsed) == ["p0.tif", "p29.tif", "p7.tif"]


@pytest.mark.parametrize("predictor", [False, True])
def test_only_the_strips_in_need_are_decoded(predictor, tmp_path):
    path, values = tmp_path / "a.tif", projections(rows=21)[0]
    tifffile.imwrite(path, values, compression="zlib", rowsperstrip=4, predictor=predictor)
    with tifffile.TiffFile(path) as file:
        first = file.pages.first.dataoffsets[0]
    with path.open("r+b") as file:
        file.seek(first)
        file.write(b"damaged")
    assert np.array_equal(arrays.open_array(path)[7:21, 3:9], values[7:21, 3:9])
    with pytest.raises(ValueError, match="cannot be read"):
        arrays.open_array(path)[2:5]
