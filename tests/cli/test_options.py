"""The options for FBP's window, the noise filter, flawed scanners and the error without a truth."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import TRUTH, small_scan
from typer.testing import CliRunner

import odl_caol
from odl_caol.cli.main import app
from odl_caol.ct.run import sample
from odl_caol.ct.run.run import Run


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    odl_caol.save_scan("scan.toml", small_scan())


def run(line, exit_code=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output


def test_fbp_takes_a_window_and_a_cutoff():
    run("reconstruct scan.toml -o a.npy --method fbp --window shepp-logan --cutoff 0.5")
    expected = odl_caol.reconstruct(small_scan(), "fbp", window="shepp-logan", cutoff=0.5)
    assert np.allclose(np.load("a.npy"), expected.image, atol=1e-7)
    assert "cutoff does not apply" in run("reconstruct scan.toml -o b.npy --cutoff 0.5", 1)


@pytest.mark.parametrize(("flag", "is_on"), [("", True), ("--no-noise-filter", False)])
def test_the_noise_filter_can_be_turned_off(flag, is_on):
    run(f"reconstruct scan.toml -o a.npy --iterations 1 {flag}")
    assert ("noise_excess" in json.loads(Path("a.npy.json").read_text())["parameters"]) == is_on


def test_held_out_gives_the_error_if_views_are_to_spare():
    line = "reconstruct scan.toml -o a.npy --preset fast --held-out --view-step"
    error = odl_caol.held_out_error(small_scan(), view_step=3, preset="fast")
    assert f"within the object is {error:.2%}" in run(f"{line} 3")
    assert "leaves 24 views unused" in run(f"{line} 2")


def test_both_held_out_figures_share_one_reading_and_one_calibration(monkeypatch):
    calls = []

    def counted(function):
        return lambda *args: calls.append(function.__name__) or function(*args)

    monkeypatch.setattr(sample, "sampled_rows", counted(sample.sampled_rows))
    monkeypatch.setattr(Run, "calibrated", counted(Run.calibrated))
    run("reconstruct scan.toml -o a.npy --preset fast --held-out --view-step 3")
    assert calls.count("calibrated") == calls.count("sampled_rows") == 2  # one is the image's


def test_simulate_takes_flaws():
    np.save("image.npy", TRUTH[::4, ::4])
    line = "simulate image.npy -o new.toml --views 4 --pixel-size 8"
    run(f"{line} --blur 1 --spectrum 0.2 --scatter 0.03 --jitter 0.5")
    flaws = odl_caol.ScannerFlaws(blur=1, spectrum=0.2, scatter=0.03, jitter=0.5)
    geometry = odl_caol.scanner_geometry(views=4)
    expected = odl_caol.simulate_counts(TRUTH[::4, ::4], 8, geometry, flaws=flaws)
    assert np.allclose(np.load("new.counts.npy"), expected, rtol=1e-4)
    assert "scatter is a share" in run(f"{line} --scatter 5", 1)


def test_verbose_logs_each_stage_and_each_trial():
    line = "reconstruct scan.toml -o a.npy --preset fast --strength auto"
    said = run(f"{line} --verbose")
    for words in "calibrating the scanner", "trying strengths", "solving", "writing a.npy":
        assert re.search(rf"log: {words}: [\d.]+ s", said)
    assert re.search(r"trial of the strength 2: held-out squared error \d", said)
    assert "log:" not in run(line)
