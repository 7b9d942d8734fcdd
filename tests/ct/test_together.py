"""Several scans, or the frames of one, solved together."""

import json
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import zarr
from ellipsoids import Ellipsoids, cone, cone_scan, stack_scan
from helpers import falls_short, relative, require, small_geometry
from random_objects import body, rod
from series import Series, energies, growing_foam

import odl_caol
from odl_caol import reconstruct, reconstruct_together
from odl_caol.ct.run import partition
from odl_caol.ct.scans.channels import WINDOW, windows_of

pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")
QUICK = {"preset": "fast", "corrections": False}


def errors(results, truths):
    return np.array([relative(one, true) for one, true in zip(results, truths, strict=True)])


def gain(scans, truths, **settings):
    """Return the error together over that apart."""
    apart = [reconstruct(scan, **settings) for scan in scans]
    return (
        errors(reconstruct_together(scans, **settings), truths).mean()
        / errors(apart, truths).mean()
    )


@cache
def small_energies(seed=0, name="grains"):
    return Series.of(partial(energies, name=name), seed, 12, cells=64).scanned()


def interleaved(scan, count=2):
    return [scan.take(np.arange(first, scan.geometry.views, count)) for first in range(count)]


@cache
def volumes(kind):
    if kind == "cone":
        scan, truth = cone_scan(Ellipsoids.random(), cone(20, 16), size=20)
    else:
        geometry = small_geometry("parallel", 16, np.pi, cells=40, detector_pitch=2.9)
        scan, truth = stack_scan(geometry, 6, 28, 3.5, 3.5)
        scan = scan if kind == "stack" else replace(scan, row_pitch=None)
    return interleaved(scan), [truth] * 2


def in_time(scans):
    """Return some frames as the one scan that took their views in turn."""
    angles = np.concatenate([one.geometry.angles for one in scans])
    values, weights = (
        np.concatenate([getattr(one, name) for one in scans]) for name in ("sinogram", "weights")
    )
    grid = {"image_shape": scans[0].image_shape, "pixel_size": scans[0].pixel_size}
    return odl_caol.Scan(values, scans[0].geometry.with_angles(angles), weights=weights, **grid)


@pytest.mark.sampled
@pytest.mark.parametrize("seed", range(3))
def test_three_energies_help_each_other(seed):
    assert gain(*small_energies(seed), corrections=False) < 0.75


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_growing_foam_gains_from_its_other_frames(seed):
    assert gain(*Series.of(growing_foam, seed, 20).scanned()) < 0.7


@pytest.mark.data
@pytest.mark.slow
@falls_short("it reaches 0.77 of the error apart, and not 0.75")
def test_the_quails_energies_help_each_other():
    whole = [
        odl_caol.datasets.open_measured_scan(name).select(binning=2).load()
        for name in odl_caol.datasets.QUAIL
    ]
    scans = [scan.take(np.arange(8 * index, 720, 24)) for index, scan in enumerate(whole)]
    ratio = gain(scans, [reconstruct(scan).image for scan in whole])
    assert ratio < 0.8
    require(ratio < 0.75)


@pytest.mark.sampled
@pytest.mark.parametrize("seed", range(3))
def test_a_feature_of_one_scan_stays_there(seed):
    def make(rng, contrast):
        channels = energies(rng, "body")
        channels[1] = [*channels[1], rod(contrast * channels[1][0].value, 0.02, 0.03, 0.14)]
        return channels

    (plain, before), (marked, after) = (
        Series.of(partial(make, contrast=one), seed, 20, cells=64).scanned() for one in (0, 0.4)
    )
    disc = (after - before)[1]
    core = scipy.ndimage.binary_erosion(disc > 0.9 * disc.max())
    changes = np.subtract(
        *(reconstruct_together(one, corrections=False) for one in (marked, plain))
    )
    low, kept, high = changes[:, core].mean(axis=1) / disc[core].mean()
    assert kept > 0.75 and max(abs(low), abs(high)) < 0.15


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["cone", "stack", "separate slices"])
def test_volumes_help_each_other(kind):
    assert gain(*volumes(kind), corrections=False) < 0.9


@pytest.mark.sampled
@pytest.mark.parametrize("settings", [{"method": "ep"}, {"preset": "paper"}, {"preset": "fast"}])
def test_so_do_other_methods(settings):
    assert gain(*small_energies(), corrections=False, **settings) < 0.9


def test_a_weak_scan_gains_from_a_good_one_in_other_units_and_does_it_no_harm():
    series = Series.of(partial(energies, name="grains", count=2), 0, 12, 1e3, 64)
    weak, truths = series.scanned()
    good = replace(series, model=replace(series.model, views=120, photons=1e5)).scanned()[0][1]
    scans = [weak[0], replace(good, sinogram=good.sinogram / 16, weights=good.weights * 256)]
    truths = [truths[0], truths[1] / 16]
    apart = errors([reconstruct(scan, corrections=False) for scan in scans], truths)
    ratios = errors(reconstruct_together(scans, corrections=False), truths) / apart
    assert ratios[0] < 0.7 and ratios[1] < 1.1


def test_a_given_weight_keeps_its_meaning():
    results = reconstruct_together(small_energies()[0], "ep", beta=300.0, delta=1e-3, iterations=2)
    assert [one.settings["parameters"]["beta"] for one in results] == [300.0] * 3


@pytest.mark.parametrize("seed", range(2))
def test_another_object_is_solved_apart_and_named(seed):
    scans, stranger = small_energies(seed)[0], small_energies(seed + 1)[0][1]
    with pytest.warns(odl_caol.ScanWarning, match="scan 1: it does not show the same object"):
        results = reconstruct_together([scans[0], stranger, scans[2]], **QUICK)
    assert np.array_equal(results[1].image, reconstruct(stranger, **QUICK).image)
    assert [[one.kind for one in result.findings] for result in results] == [[], ["apart"], []]
    assert np.array_equal(results[0], reconstruct_together(scans[::2], **QUICK)[0])


def test_an_object_that_has_moved_is_solved_apart():
    first, second = small_energies()[0][:2]
    turned = replace(second, geometry=second.geometry.with_angles(second.geometry.angles + 0.3))
    results = reconstruct_together([first, turned], **QUICK)
    assert [result.findings[0].kind for result in results] == ["apart"] * 2


def test_slices_of_air_are_not_called_another_object(rng):
    def with_air(scan):
        air = rng.normal(0, 0.01, scan.sinogram.shape)
        weights = np.array([np.full(air.shape, 1e4), scan.weights])
        return odl_caol.Scan(np.array([air, scan.sinogram]), scan.geometry, weights=weights)

    results = reconstruct_together(list(map(with_air, small_energies()[0])), **QUICK)
    assert not any(result.findings for result in results)


@pytest.mark.parametrize(
    ("change", "named"), [({"image_shape": 48}, "image.size"), ({"pixel_size": 1.1}, "pixel_size")]
)
def test_other_grids_are_refused(change, named):
    first, second = small_energies()[0][:2]
    with pytest.raises(ValueError, match=f"grids differ from scan 0 to scan 1: .*{named}"):
        reconstruct_together([first, replace(second, **change)])


@pytest.mark.parametrize(
    ("scans", "options", "error", "words"),
    [
        (lambda scans: [], {}, ValueError, "no scan"),
        (lambda scans: ["a.toml"], {}, TypeError, "must be a Scan"),
        (list, {"frames": 2}, ValueError, "cuts one scan"),
        (lambda scans: scans[0], {"frames": 7}, ValueError, "12 views are too few"),
        (list, {"strength": "auto"}, ValueError, "auto"),
        (list, {"out": "one.tif"}, ValueError, "share the output"),
        (list, {"presett": "fast"}, TypeError, "presett"),
    ],
)
def test_bad_input_is_named(scans, options, error, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error, match=words):
        reconstruct_together(scans(small_energies()[0]), **options)
    assert not list(tmp_path.iterdir())


def test_frames_are_the_views_in_the_order_in_which_they_were_taken():
    scans = small_energies()[0]
    frames = reconstruct_together(in_time(scans), frames=3, **QUICK)
    assert np.allclose(frames, reconstruct_together(scans, **QUICK), atol=1e-6)
    assert frames[2].settings["together"]["views"] == [24, 36]
    by_fbp = reconstruct_together(in_time(scans), "fbp", frames=3, corrections=False)
    assert np.array_equal(by_fbp[1], reconstruct(scans[1], "fbp", corrections=False))


@pytest.mark.parametrize("count", range(1, 40))
def test_windows_keep_each_channel_once_and_give_it_its_neighbours(count):
    windows = list(windows_of(count))
    assert [number for one in windows for number in one.kept] == list(range(count))
    for solved, kept in windows:
        wanted = set(range(kept.start - 1, kept.stop + 1)) & set(range(count))
        assert wanted == set(solved) and len(solved) <= WINDOW


class Interrupt(Exception):
    pass


def test_a_long_series_resumes_to_the_same_frames(tmp_path):
    frames, truths = Series.of(lambda rng: [body(rng)] * 11, 0, 8, cells=32).scanned()
    scan, options = in_time(frames), {"frames": 11, "out": tmp_path / "{frame}.npy", **QUICK}

    def interrupt(share):
        if share > 0.5:
            raise Interrupt

    with pytest.raises(Interrupt):
        reconstruct_together(scan, progress=interrupt, **options)
    with pytest.raises(ValueError, match="frames was 11, and is 10"):
        reconstruct_together(scan, **options | {"frames": 10})
    shares = []
    resumed = reconstruct_together(scan, progress=shares.append, **options)
    assert shares[0] > 0.4 and shares == sorted(shares) and shares[-1] == 1
    assert np.array_equal(resumed, reconstruct_together(scan, frames=11, **QUICK))
    assert np.array_equal(np.load(tmp_path / "0010.npy"), resumed[10])
    assert isinstance(resumed[0].image, np.memmap) and not list(tmp_path.glob("*.checkpoint"))
    apart = errors([reconstruct(one, **QUICK) for one in frames], truths)
    assert (errors(resumed, truths) < apart).all()


def test_a_stored_checkpoint_keeps_its_frames(tmp_path):
    stored = (Path(__file__).parents[1] / "samples" / "series_v3.checkpoint").read_bytes()
    (path := tmp_path / "series.checkpoint").write_bytes(stored)
    results = reconstruct_together(sample_series(), frames=9, checkpoint=path, **QUICK)
    finished = np.frombuffer(stored, "<f4", 4 * 16 * 16, 4096).reshape(4, 16, 16)
    assert np.array_equal(results[:4], finished) and results[8].image.max() > finished.max() / 2


def sample_series():
    """Its numbers are exact on any machine, since a checkpoint is tied to their digest."""
    cells, angles = np.arange(16) - 7.5, np.arange(54) * 1.9375
    views = np.tile(np.maximum(36 - cells**2, 0) / 32, (54, 1))
    geometry = odl_caol.ScanGeometry("parallel", angles=angles, cells=16, detector_pitch=1.0)
    return odl_caol.Scan(views, geometry, weights=1024.0, image_shape=16, pixel_size=1.0)


@pytest.mark.slow
def test_thin_slabs_on_workers_give_the_same_volumes(cluster, monkeypatch):
    scan, truth = cone_scan(Ellipsoids.random(), cone(48, 24), size=32)
    scans = interleaved(scan)
    whole = reconstruct_together(scans, corrections=False)
    monkeypatch.setattr(partition, "SLAB_MEMORY", 1e6)
    slabs = reconstruct_together(scans, corrections=False)
    assert len({json.dumps(one) for one in slabs[0].settings["parameters"]}) > 1
    assert (errors(slabs, [truth] * 2) < 1.1 * errors(whole, [truth] * 2)).all()
    spread = reconstruct_together(scans, corrections=False, scheduler=cluster)
    assert relative(np.array(spread), np.array(slabs)) < 1e-2


def test_a_region_gains_too():
    scans, truths = Series.of(partial(energies, name="grains"), 0, 16, cells=96).scanned()
    region = [replace(scan, image_shape=32, image_center=(8.0, 0.0)) for scan in scans]
    assert gain(region, truths[:, 32:64, 40:72], corrections=False) < 0.9


@pytest.mark.gpu
@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["slice", "cone"])
def test_the_steps_stay_on_a_device(kind, device):
    from device_watch import Watch

    scans, truths = small_energies() if kind == "slice" else volumes(kind)
    with Watch() as watch:
        results = reconstruct_together(scans, backend="astra_cuda", device=device, **QUICK)
    expected = reconstruct_together(scans, backend="native", device=None, **QUICK)
    assert errors(results, truths) == pytest.approx(errors(expected, truths), rel=0.1)
    assert results[0].settings["device"] == device
    assert device != "cpu" or not watch.calls.misplaced  # a GPU would refuse those itself


@pytest.mark.parametrize(("kind", "frames"), [("slice", 3), ("slice", None), ("stack", None)])
def test_ome_zarr_gets_the_further_axis(kind, frames, tmp_path, monkeypatch):
    reader = pytest.importorskip("ome_zarr.reader")
    from ome_zarr.io import parse_url

    monkeypatch.setattr("odl_caol.io.writers.ome_zarr.SMALLEST_LEVEL", 16)
    scans = small_energies()[0] if kind == "slice" else volumes(kind)[0]
    path = tmp_path / "all.ome.zarr"
    images = np.array(
        reconstruct_together(in_time(scans) if frames else scans, "fbp", frames=frames, out=path)
    )
    (node,) = reader.Reader(parse_url(path))()
    assert node.metadata["axes"][0]["type"] == ("time" if frames else "channel")
    assert np.array_equal(np.asarray(node.data[0]), images)
    halves = images.reshape(len(images), *np.ravel([(size // 2, 2) for size in images.shape[1:]]))
    assert np.allclose(node.data[1], halves.mean(tuple(range(2, halves.ndim, 2))), atol=1e-7)
    assert len(zarr.open_group(path).attrs["settings"]["frames" if frames else "scans"]) == len(
        images
    )
