"""The command calibrate, --calibration and --skip, and how findings are printed."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from defects import Case, weak_cells
from typer.testing import CliRunner

from odl_caol import save_scan
from odl_caol.cli.main import app

QUICK = "reconstruct scan.toml --method fbp"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_scan("scan.toml", weak_cells(Case.random(1, offset=2.0), np.random.default_rng(1)))


def run(line, exit_code=0):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output


def test_a_calibration_gives_the_centre_that_is_auto():
    said = run("calibrate scan.toml -o c.json --set detector_offset=auto")
    offset = json.loads(Path("c.json").read_text())["pose"]["detector_offset"]
    assert offset == pytest.approx(2, abs=0.3) and f"detector_offset = {offset:.6g}" in said
    Path("c.json").write_text(Path("c.json").read_text().replace(str(offset), "2.125"))
    said = run(f"{QUICK} -o a.npy --set detector_offset=auto --calibration c.json")
    assert "detector offset 2.125 cells" in said


def test_a_calibration_of_another_scanner_is_refused_before_anything_is_written():
    run("calibrate scan.toml -o c.json")
    said = run(f"{QUICK} -o a.npy --calibration c.json --set source_to_center=250", 1)
    assert "another scanner: source_to_center" in said and not list(Path().glob("a.*"))


def test_a_batch_is_made_again_under_another_calibration():
    line = f"{QUICK} -o out/{{name}}.npy --calibration c.json"
    run("calibrate scan.toml -o c.json")
    assert " done " in run(line) and " skipped " in run(line)
    run("calibrate scan.toml -o c.json --set detector_offset=auto")
    assert " done " in run(line)


def test_routine_corrections_take_one_line_and_a_doubt_stands_out():
    said = run(f"{QUICK} -o a.npy")
    assert "routine corrections: rings" in said and "warning" not in said
    assert "these rings are corrected" in run(f"{QUICK} -o a.npy --verbose")
    said = run(f"{QUICK} -o a.npy --set detector_offset=-1")
    assert "warning: CHECK THE GEOMETRY: the data fits clearly better with detector_offset" in said


def test_skip_turns_off_one_kind():
    assert "rings" not in run(f"{QUICK} -o a.npy --skip rings --skip Lag,metal")
    kinds = json.loads(Path("a.npy.json").read_text())["corrections"]
    assert "air" in kinds and not {"rings", "lag", "metal"} & set(kinds)
    assert "unknown correction 'ring'" in run(f"{QUICK} -o a.npy --skip ring", 1)
