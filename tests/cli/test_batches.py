"""Several scans in one command, --set, and the series of centres."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from ellipsoids import Ellipsoids, cone_scan
from helpers import posix, projections, relative, write_stack_file
from paths import helix
from typer.testing import CliRunner

import odl_caol
import odl_caol.centres
from odl_caol.cli.main import app

QUICK = "--method fbp --no-corrections"
BATCH = f"reconstruct a.toml b.toml -o out/{{name}}.tif {QUICK}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, rows in ("a", 2), ("b", 3):
        np.save(f"{name}.npy", projections(rows))
        write_stack_file(Path(), f"{name}.npy").rename(f"{name}.toml")


def run(line, exit_code=0):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output


def statuses(line, exit_code=0):
    table = run(line, exit_code).rpartition("output or error\n")[2]
    return [row.split()[1] for row in table.splitlines()]


def test_each_scan_gets_the_image_that_it_gets_alone():
    assert statuses(BATCH) == ["done", "done"]
    for name in "ab":
        run(f"reconstruct {name}.toml -o alone.tif {QUICK}")
        assert np.array_equal(tifffile.imread(f"out/{name}.tif"), tifffile.imread("alone.tif"))


def test_only_what_is_finished_and_unchanged_is_skipped():
    run(BATCH)
    written = Path("out/a.tif").stat().st_mtime_ns
    assert statuses(f"{BATCH} --device cpu") == ["skipped", "skipped"]
    np.save("b.npy", projections(3)[::-1])
    assert statuses(BATCH) == ["skipped", "done"]
    assert Path("out/a.tif").stat().st_mtime_ns == written
    Path("out/a.tif").unlink()
    assert statuses(BATCH) == ["done", "skipped"]
    run(f"reconstruct b.toml -o out/b.tif {QUICK} --bin 2")
    assert statuses(BATCH) == ["skipped", "done"]


@pytest.mark.parametrize(
    "more", ["--cutoff 0.5", "--bin 2", "--set image.size=20", "--dtype uint8 --range 0:1"]
)
def test_other_options_make_a_scan_anew(more):
    run(BATCH)
    assert statuses(f"{BATCH} {more}") == ["done", "done"]


def test_a_missing_slice_is_not_finished():
    line = f"reconstruct b.toml -o {{name}}/{{index}}.tif {QUICK}"
    assert statuses(line) + statuses(line) == ["done", "skipped"]
    Path("b/0001.tif").unlink()
    assert statuses(line) == ["done"]


def test_it_goes_on_past_a_failure_and_repeats_each_scans_warnings():
    Path("bad.toml").write_text("[data\n")
    line = f"reconstruct a.toml bad.toml none.toml b.toml -o {{name}}.h5 {QUICK} --dtype uint8"
    table = run(f"{line} --range 0:0.01", 1).rpartition("output or error\n")[2].splitlines()
    assert [row.split()[1] for row in table] == ["done", "failed", "failed", "done"]
    assert [row.split()[3] for row in table] == ["1", "0", "0", "1"]
    assert "no valid TOML" in table[1] and "no such file" in table[2]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("a.toml b.toml -o out/x.tif", "would share the output x.tif"),
        ("a.toml sub/a.toml -o out/{name}.tif", "would share"),
        ("a.toml sub/A.toml -o out/{name}/{index}.tif", "would share"),
        ("a.toml a_0001.toml -o out/{name}.dcm", "would share"),
        ("a.toml b.toml -o out/{name}.xyz", "must end in"),
        ("a.toml b.toml -o out/{name}.tif --dtype uint16", "needs a range"),
        ("a.toml b.toml -o out/{name}.tif --dtype uint16 --range 0,1", "--range must be"),
        ("a.toml b.toml -o out/{name}.tif --set image.centre=[0,0]", "image.center"),
        ("a.toml b.toml -o out/{name}.tif --set size", "KEY=VALUE"),
    ],
)
def test_what_cannot_work_is_refused_before_any_scan(line, cause):
    output = run(f"reconstruct {line}", 1)
    assert cause in output and "scan 1" not in output and not Path("out").exists()


def test_no_output_replaces_another_scans_data():
    Path("a.toml").rename("c.toml")
    Path("b.toml").rename("a.toml")
    assert "one of the inputs" in run(f"reconstruct a.toml c.toml -o {{name}}.npy {QUICK}", 1)
    assert np.array_equal(np.load("a.npy"), projections(2))


def test_a_plan_for_each_scan_writes_nothing():
    assert statuses(f"{BATCH} --plan") == ["planned", "planned"] and not Path("out").exists()


def test_set_does_what_an_edit_does():
    shutil.copy("b.npy", "007.npy")
    text = Path("a.toml").read_text().replace("a.npy", "007.npy").replace("180", "179.5")
    text += "detector_reversed = true\n[image]\nsize = [10, 12]\ncenter = [3, -2.5]\n"
    Path("edited.toml").write_text(text)
    Path("a.toml").write_text(Path("a.toml").read_text() + "axis_tilt = 1.0 # UNKNOWN\n")
    keys = ["data.file=007.npy", "geometry.angles_deg.stop=179.5", "Detector_Reversed=True"]
    keys += ["image.size=[10, 12]", "center = [3, -2.5]"]
    line = f"reconstruct a.toml -o set.npy {QUICK} " + " ".join(f"--set '{one}'" for one in keys)
    assert "check or set axis_tilt" in run(line)
    assert "draft" not in run(f"{line} --set axis_tilt=")
    run(f"reconstruct edited.toml -o edited.npy {QUICK}")
    assert np.array_equal(np.load("set.npy"), np.load("edited.npy"))
    assert "image.size = 'big' is not allowed" in run(f"{line} --set size=big", 1)


@pytest.mark.parametrize("more", ["", "--bin 2 --range=-1.5:6.5", "--set detector_reversed=true"])
def test_the_marked_centre_is_the_true_one_and_has_the_true_slice(more, monkeypatch):
    np.save("a.npy", projections(2, 90, 96, offset=2.5))
    drawn = []
    plot = odl_caol.centres.plot_centres
    monkeypatch.setattr(
        odl_caol.centres, "plot_centres", lambda *given: drawn.extend(given) or plot(*given)
    )
    output = run(f"centres a.toml -o centres.png {more}")
    slices, details, _, chosen = drawn
    assert chosen == pytest.approx(2.5, abs=0.1) and f"detector_offset = {chosen:g}" in output
    assert slices.keys() == details.keys() and len(slices) >= 9
    # A wrong centre draws negative arcs.
    assert max(slices, key=lambda one: slices[one].clip(max=0).sum()) == pytest.approx(2.5, abs=0.1)
    assert odl_caol.read_picture("centres.png").pixels.std() > 0


def test_centres_refuses_a_range_beside_the_detector():
    assert "outside the 48 cells" in run("centres a.toml -o c.png --range 0:40", 1)


def test_centres_refuses_vectors():
    scan = cone_scan(Ellipsoids.random(), helix(16, 8), 16)[0]
    odl_caol.save_scan("helix.toml", scan)
    assert "no centre of rotation to vary" in run("centres helix.toml -o c.png", 1)


@posix
@pytest.mark.slow
def test_the_snakefile_makes_the_batchs_slices():
    pytest.importorskip("snakemake")
    Path("scans").mkdir()
    for file in ("a.toml", "a.npy", "b.toml", "b.npy"):
        shutil.copy(file, "scans")
    snakefile = Path(__file__).parents[2] / "examples" / "Snakefile"
    command = [sys.executable, "-m", "snakemake", "-s", snakefile, "--cores", "1", "--config"]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        [*command, "range=-0.01:0.2", f"options={QUICK}"],
        check=True,
        env=os.environ | {"PATH": path},
    )
    run(f"{BATCH} --dtype uint16 --range -0.01:0.2")
    assert relative(tifffile.imread("slices/b/0002.tif"), tifffile.imread("out/b.tif")[2]) == 0
    assert json.loads(Path("slices/a/index.tif.json").read_text())["range"] == [-0.01, 0.2]
