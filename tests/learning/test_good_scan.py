"""Training on a scan's own views, and the check that every training for CT ends with."""

import shlex
import shutil
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
from ellipsoids import Ellipsoids, cone, cone_scan
from good_scan import fibres, scanned, wood
from helpers import falls_short, relative, require, small_geometry, small_scan
from typer.testing import CliRunner

import odl_caol
from odl_caol import reconstruct, train_on_good_scan
from odl_caol.cli.main import app
from odl_caol.ct.compat.fields import rays_of
from odl_caol.ct.data.shared import Shared, Subproblem
from odl_caol.training.spare_views import SplitSlab

pytestmark = pytest.mark.filterwarnings("ignore::odl_caol.ScanWarning")
NO_GAIN = "not clearly better than the shipped one"


@cache
def textured(texture=fibres, seed=0, slices=3):
    return scanned(texture, seed, slices, size=48, views=160)


@pytest.mark.slow
@pytest.mark.parametrize(
    "texture",
    [
        pytest.param(fibres, marks=falls_short("on pieces this small it gains 4%, and not 8%")),
        pytest.param(wood, marks=falls_short("the unused views promise 36% for a gain of 25%")),
    ],
)
def test_the_bank_gains_on_another_piece_and_says_so(texture):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f".*{NO_GAIN}")
        bank = train_on_good_scan(textured(texture, 0, 5)[0], 8, 120).filters
    other, truth = textured(texture, 1)
    shipped, trained = (
        relative(reconstruct(other, view_step=8, filters=one), truth) for one in (None, bank)
    )
    gain, promised = 1 - trained / shipped, bank.training["gain"]["by unused views"]
    assert gain > (0.08 if texture is wood else 0)
    require(gain > 0.08 and abs(promised - gain) < 0.08)


def test_the_spare_views_show_an_images_error(rng):
    scan, truth = textured(slices=1)
    slab = Subproblem(rays_of(scan).in_order(), Shared())
    split = SplitSlab.of(slab, np.arange(0, 160, 8), odl_caol.circle_mask((48, 48)))
    error = 0.1 * scipy.ndimage.gaussian_filter(rng.standard_normal(truth.shape), 1.5) * split.mask
    shown = split.shown_error((truth + error).astype("f4")) - split.shown_error(truth.astype("f4"))
    assert relative(shown * split.mask, error) < 0.4


def test_a_bank_without_a_gain_gets_a_warning():
    shipped = odl_caol.load_filters("balanced")
    weak = replace(shipped, weights=shipped.weights / 30)
    with pytest.warns(UserWarning, match=NO_GAIN):
        gains = train_on_good_scan(
            small_scan(small_geometry(views=120), 1e3), 4, 0, filters=weak
        ).filters.training["gain"]
    assert gains.keys() == {"by unused views", "in a simulation"} and max(gains.values()) < 0


@pytest.mark.filterwarnings(f"ignore:.*{NO_GAIN}")
def test_it_resumes_to_the_same_bank_and_refuses_another_scan(tmp_path):
    scan, options = textured(slices=1)[0], {"checkpoint": tmp_path / "state"}

    def interrupt(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train_on_good_scan(scan, 8, 3, progress=interrupt, **options)
    with pytest.raises(ValueError, match="data changed"):
        train_on_good_scan(textured(seed=1, slices=1)[0], 8, 3, **options)
    shares = []
    resumed = train_on_good_scan(scan, 8, 3, progress=shares.append, **options)
    assert shares == [2 / 3, 1]
    assert np.array_equal(resumed.filters.kernels, train_on_good_scan(scan, 8, 3).filters.kernels)


def exact_scan():
    """Its numbers are the same on any machine, since a checkpoint is tied to their digest."""
    views = np.tile(np.maximum(36 - (np.arange(16) - 7.5) ** 2, 0) / 32, (48, 1))
    geometry = odl_caol.ScanGeometry(
        "parallel", angles=np.arange(48) / 16, cells=16, detector_pitch=1.0
    )
    return odl_caol.Scan(views, geometry, weights=1024.0, image_shape=16, pixel_size=1.0)


@pytest.mark.filterwarnings(f"ignore:.*{NO_GAIN}")
def test_a_stored_checkpoint_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "samples" / "good_scan_v2.checkpoint", tmp_path)
    shares = []
    train_on_good_scan(exact_scan(), 2, 2, checkpoint=path, progress=shares.append)
    assert shares == [1]


@pytest.mark.slow
@pytest.mark.filterwarnings(f"ignore:.*{NO_GAIN}")
@pytest.mark.parametrize(("thickness", "axes"), [(None, 3), (12.0, 2)])
def test_a_cone_gets_the_kind_of_bank_that_it_is_solved_with(thickness, axes):
    scan = cone_scan(Ellipsoids.random(), cone(24, 48), size=24)[0]
    scan = replace(scan, slice_thickness=thickness, image_slices=thickness and 5)
    bank = train_on_good_scan(scan, 4, 4).filters
    shipped, trained = (reconstruct(scan, view_step=4, filters=one).image for one in (None, bank))
    assert len(bank.filter_shape) == axes and 0 < relative(trained, shipped) < 0.1


@pytest.mark.parametrize(
    ("step", "options", "words"),
    [
        (1, {}, "view step of 2 or more"),
        (20, {}, "gives 8 of 160"),
        (8, {"filters": "task"}, "needs a shipped one"),
        (8, {"iterations": -1}, "iterations"),
    ],
)
def test_bad_input_is_named(step, options, words):
    with pytest.raises(ValueError, match=words):
        train_on_good_scan(textured()[0], step, **options)


def run(line, exit_code=0):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output


def test_the_command_trains_on_a_scan_and_prints_the_gain(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    odl_caol.save_scan("good.toml", textured(slices=2)[0])
    assert "give --view-step" in run("learn good.toml -o bank.npz", 1)
    assert "--size does not apply" in run("learn good.toml -o bank.npz --view-step 8 --size 5", 1)
    said = run("learn good.toml -o bank.npz --view-step 8 --iterations 2")
    gain = odl_caol.load_filters("bank.npz").training["gain"]["by unused views"]
    assert f"{gain:+.1%} by unused views" in said and not Path("bank.npz.checkpoint").exists()
    run("reconstruct good.toml -o image.npy --view-step 8 --filters bank.npz --preset fast")


@pytest.mark.slow
def test_a_bank_that_has_learned_a_blur_gets_a_warning():
    scan, images = textured(slices=1)[0], textured(seed=1, slices=5)[1]
    blurred = scipy.ndimage.gaussian_filter(images, (0, 1.5, 1.5))
    options = {"view_step": 8, "keep_lesions": False, "learning_rate": 0.02, "steps": 17}
    with pytest.warns(UserWarning, match=NO_GAIN):
        bank = odl_caol.train_for_scan(blurred, scan, "balanced", 40, **options).filters
    gains = bank.training["gain"]
    assert gains["on held-out images"] > 0 > gains["by unused views"]


def test_pairs_are_held_out_for_the_check_or_it_says_that_none_were():
    scan, truths = textured(slices=5)
    pairs = list(zip(scan.every_nth_view(8).slices(), truths, strict=True))
    options = {"filters": "balanced", "iterations": 0, "keep_lesions": False}
    with pytest.warns(UserWarning, match="no data was left to check"):
        odl_caol.train_on_scans(pairs[:1], **options)
    with warnings.catch_warnings(action="ignore"):
        record = odl_caol.train_on_scans(pairs, **options).filters.training
    assert record["examples"] == 4 and abs(record["gain"]["on held-out images"]) < 0.05
