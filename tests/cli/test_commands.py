import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import TRUTH, blocky, posix, relative, rmse, write_scan
from PIL import Image
from typer.testing import CliRunner

import odl_caol
from odl_caol.cli.main import app

COMMAND = [sys.executable, "-m", "odl_caol"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("truth.npy", TRUTH)
    write_scan(tmp_path)


def run(line, exit_code=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output


def test_learn_simulate_reconstruct_and_compare():
    np.save("train.npy", [odl_caol.random_phantom(64, seed) for seed in range(3)])
    run("learn train.npy -o bank.npz --size 3x5 --iterations 5")
    assert odl_caol.load_filters("bank.npz").kernels.shape == (15, 3, 5)
    run("simulate truth.npy -o sim.toml --views 30 --size 64")
    errors = {}
    for method in ("fbp", "caol --filters bank.npz"):
        run(f"reconstruct sim.toml -o image.npy -o image.png --method {method}")
        errors[method[:3]] = float(
            re.search(r"RMSE (\S+) HU", run("compare image.npy truth.npy"))[1]
        )
    assert errors["cao"] == pytest.approx(rmse(np.load("image.npy")), abs=0.01)
    assert errors["cao"] < errors["fbp"] / 2
    settings = json.loads(Path("image.npy.json").read_text())
    assert settings["software"].startswith("odl_caol 0.")
    assert settings["filters"]["inputs"] == ["train.npy"]
    assert Image.open("image.png").size == (64, 64)


def test_learn_for_a_task_and_use_the_bank():
    assert "loss on 1 training" in run(
        "learn truth.npy -o bank.npz --task scan.toml --size 3 --iterations 3"
    )
    run("reconstruct scan.toml -o image.npy --filters bank.npz --preset best")
    settings = json.loads(Path("image.npy.json").read_text())
    assert (settings["penalty"], settings["filters"]["model"]) == ("log", "task-driven")


@pytest.mark.slow
def test_a_scheduler_gives_the_same_filters(rng):
    pytest.importorskip("distributed")
    np.save("train.npy", blocky(rng, (4, 20, 20)))
    run("learn train.npy -o one.npz --size 3 --iterations 3")
    run("learn train.npy -o many.npz --size 3 --iterations 3 --scheduler processes")
    assert (
        relative(*(odl_caol.load_filters(name).kernels for name in ("one.npz", "many.npz"))) < 1e-9
    )


def test_demo_strengths_and_doctor():
    errors = [
        float(value)
        for value in re.findall(r"RMSE +(\S+) HU", run("demo --size 64 --iterations 10"))
    ]
    assert max(errors[1:]) < errors[0]
    run("strengths scan.toml -o s.png --strength 0.5 --strength 2 --preset fast")
    assert min(np.std(Image.open(name)) for name in ("demo.png", "s.png")) > 20
    assert re.search(r"native +ok", run("doctor"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct gone.toml -o old.npy", "gone.toml: no such file"),
        ("reconstruct scan.toml -o old.npy --preset quick", "preset 'quick'"),
        ("reconstruct scan.toml -o old.npy --filters gone.npz", "gone.npz"),
        ("reconstruct scan.toml -o counts.npy", "one of the inputs"),
        ("reconstruct scan.toml -o old.xyz", "old.xyz"),
        ("reconstruct scan.toml -o old.npy/x.npy", "no writable folder"),
        ("learn nan.npy -o f.npz", "nan.npy: holds 81 NaN"),
        ("learn truth.npy -o f.npz --size 200", r"\(200, 200\) are larger"),
        ("learn truth.npy -o f.npz --num-filters 9", "K = 9 < R = 49"),
        ("learn truth.npy -o f.npz --task scan.toml --diversity 3", "--diversity does not apply"),
        ("simulate truth.npy -o s.toml --photons -4", "photons.*-4"),
        ("simulate truth.npy -o s.toml --pixel-size 0", "pixel_size.*0"),
        ("compare truth.npy counts.npy", r"\(128, 128\).*\(40, 112\)"),
    ],
)
def test_bad_input_gives_one_line_and_changes_no_file(line, message):
    np.save("nan.npy", np.full((9, 9), np.nan))
    Path("old.npy").write_text("kept")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert re.fullmatch(f"error: .*{message}.*\n", run(line, exit_code=1))
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".mat", ".h5", ".dcm", ".png", ".mrc", ".nii"])
def test_a_write_that_runs_out_of_space_leaves_the_old_file(suffix):
    resource = pytest.importorskip("resource")
    line = f"reconstruct scan.toml -o old{suffix} --method fbp"
    run(line)
    before, limits = (
        {path: path.read_bytes() for path in Path().iterdir()},
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        output = run(line + " --view-step 2", exit_code=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert re.fullmatch(f"error: cannot write old{suffix}: .*\n", output)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@posix
@pytest.mark.parametrize("how", ["SIGTERM", "SIGKILL"])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_filters(how):
    line = "learn truth.npy --size 5 --iterations 400 --accelerate -o"
    with subprocess.Popen(
        [*COMMAND, *line.split(), "killed.npz"], stderr=subprocess.PIPE, text=True
    ) as process:
        while process.poll() is None and not Path("killed.npz.checkpoint").exists():
            time.sleep(0.005)
        process.send_signal(how := getattr(signal, how))
        assert "Traceback" not in process.stderr.read()
    assert Path("killed.npz.checkpoint").exists()
    run(f"{line} killed.npz")
    run(f"{line} whole.npz")
    assert np.array_equal(
        *(odl_caol.load_filters(name).kernels for name in ("killed.npz", "whole.npz"))
    )
    assert not list(Path().glob("*.checkpoint"))


def test_help_and_import_load_no_numerical_library():
    loaded = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "reconstruct" in loaded.stdout
    assert not re.search(r"\| +(numpy|odl|numba|scipy|torch|matplotlib)\n", loaded.stderr)
