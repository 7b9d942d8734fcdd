import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from helpers import TRUTH, as_sinograms, posix, projections, write_stack_file
from PIL import Image
from typer.testing import CliRunner

import odl_caol
from odl_caol.cli.main import app

COUNTS = projections()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()
    for index, view in enumerate(COUNTS):
        tifffile.imwrite(f"raw/p_{index}.tif", view)
    tifffile.imwrite("raw/flat.tif", np.full_like(COUNTS[0], 30_000))
    write_stack_file(Path(), "raw", 'flat = "raw/flat.tif"')


def run(line, exit_code=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output


def test_version():
    assert run("--version").startswith("odl_caol 0.")


def test_slices_and_binning_and_the_line_on_what_was_read():
    output = run("reconstruct scan.toml -o a.mrc --method fbp --slices 2:6 --bin 2")
    assert (
        "read 30 views from 0 to 174 degrees, 24 cells, 2 slices (rows 2:6), binned by 2" in output
    )
    assert odl_caol.read_array("a.mrc").shape == (2, 24, 24)
    assert json.loads(Path("a.mrc.json").read_text())["rows"] == [2, 6, 1]
    assert "as in 100:110" in run("reconstruct scan.toml -o a.mrc --slices 2-6", 1)


@pytest.mark.parametrize(
    "line",
    [
        "reconstruct scan.toml -o raw/p_0.tif",
        "reconstruct scan.toml -o raw/flat.tif",
        "reconstruct scan.toml -o raw/new.TIFF",
        "reconstruct scan.toml -o fine.npy -o link/p_30.tif",
        "reconstruct glob.toml -o raw/P_new.tif",
        "reconstruct zarr.toml -o a.zarr",
        "reconstruct zarr.toml -o a.zarr/image.npy",
        "reconstruct linked.toml -o frames.h5",
        "simulate x.counts.npy -o x.toml",
        "inspect scan.toml -o scan.toml",
        "learn x.counts.npy -o bank.npz --init bank.npz",
    ],
)
@posix
def test_no_command_writes_over_an_input_or_into_a_set_that_it_reads(line):
    Path("link").symlink_to("raw")
    np.save("x.counts.npy", TRUTH)
    odl_caol.save_filters("bank.npz", odl_caol.dct_bank((3, 3)))
    zarr.create_array("a.zarr", data=COUNTS)
    with h5py.File("frames.h5", "w") as frames, h5py.File("top.h5", "w") as top:
        frames["d"], top["d"] = COUNTS, h5py.ExternalLink("frames.h5", "d")
    for name, file in [("glob", "raw/p_*.tif"), ("zarr", "a.zarr"), ("linked", "top.h5")]:
        Path(f"{name}.toml").write_text(Path("scan.toml").read_text().replace('"raw"', f'"{file}"'))
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    assert "inputs" in run(line, exit_code=1)
    assert {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")} == before


def test_inspect_drafts_a_scan_file_that_opens_and_marks_its_guesses():
    np.savetxt("raw/tilts.txt", np.arange(30) * 6)
    output = run("inspect raw -o new/draft.toml -o look.png")
    assert "30 x 6 x 48 uint16" in output
    with pytest.warns(odl_caol.ScanWarning, match="is a draft: check.*detector_pitch, angles_deg"):
        scan = odl_caol.load_scan("new/draft.toml")
    assert np.allclose(scan.sinogram, as_sinograms(COUNTS), atol=1e-5)
    assert np.allclose(np.degrees(scan.geometry.angles), np.arange(30) * 6)
    assert np.std(Image.open("look.png")) > 20
    assert "6 slices" in run("inspect scan.toml")


def test_inspect_does_not_read_a_large_file():
    with h5py.File("a.h5", "w") as file:
        for name, count in (("data", 1500), ("data_white", 20)):
            file.create_dataset(
                f"exchange/{name}", (count, 2048, 2048), "u2", chunks=(1, 2048, 2048)
            )
    assert "1500 views from 0 to 180 degrees, 2048 cells, 2048 slices" in run("inspect a.h5")


def test_an_interruption_promises_no_checkpoint_that_does_not_exist(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(odl_caol, "reconstruct", interrupt)
    assert run("reconstruct scan.toml -o a.npy", 130) == "interrupted\n"


@posix
@pytest.mark.parametrize(("options", "how"), [("", "SIGKILL"), ("--scheduler processes", "SIGINT")])
@pytest.mark.slow
def test_a_killed_stack_resumes_without_a_traceback(options, how):
    pytest.importorskip("distributed")
    np.save("a.npy", projections(rows=40))
    write_stack_file(Path(), "a.npy")
    line = "reconstruct scan.toml --preset fast -o"
    command = [sys.executable, "-m", "odl_caol", *f"{line} killed.npy {options}".split()]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while process.poll() is None and not Path("killed.npy.checkpoint").exists():
            time.sleep(0.005)
        os.killpg(process.pid, how := getattr(signal, how))
        said = process.stderr.read()
    assert said == "interrupted; the same command continues from killed.npy.checkpoint\n" * bool(
        options
    )
    run(f"{line} killed.npy")
    run(f"{line} whole.npy")
    assert np.allclose(np.load("killed.npy"), np.load("whole.npy"), atol=1e-5)
