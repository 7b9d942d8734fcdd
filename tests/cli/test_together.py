"""--together and --frames."""

import json
import shlex
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
from series import Series, energies
from typer.testing import CliRunner

import odl_caol
from odl_caol.cli.main import app

NAMES, QUICK = ("low", "mid", "high"), "--preset fast --no-corrections"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scans = Series.of(partial(energies, name="body"), 0, 24, cells=32).scanned()[0]
    for name, scan in zip(NAMES, scans, strict=True):
        odl_caol.save_scan(f"{name}.toml", scan)


def run(line, exit_code=0):
    result = CliRunner().invoke(app, shlex.split(f"reconstruct {line}"), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output


def by_library(scans, **options):
    return odl_caol.reconstruct_together(scans, preset="fast", corrections=False, **options)


def test_each_scan_gets_its_file():
    said = run(f"low.toml mid.toml high.toml --together -o out/{{name}}.tif {QUICK}")
    expected = by_library([odl_caol.open_scan(f"{name}.toml") for name in NAMES])
    assert np.array_equal([tifffile.imread(f"out/{name}.tif") for name in NAMES], expected)
    assert json.loads(Path("out/mid.tif.json").read_text())["together"]["number"] == 1
    assert "wrote out/low.tif and 2 more" in said.replace("\\", "/")
    assert len(list(Path("out").iterdir())) == 6


def test_frames_of_several_scans_are_a_batch():
    line = f"low.toml high.toml --frames 2 -o {{name}}/{{frame}}.npy {QUICK}"
    assert run(line).count("done") == 2
    expected = by_library(odl_caol.open_scan("high.toml"), frames=2)
    assert np.array_equal([np.load(f"high/000{number}.npy") for number in (0, 1)], expected)
    assert run(line).count("skipped") == 2


def test_the_plan_writes_nothing():
    assert "3 images, each of 1 x 32 x 32" in run("low.toml --frames 3 -o {frame}.tif --plan")
    assert not list(Path().glob("*.tif"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("low.toml mid.toml --together -o one.tif", "would share the output one.tif"),
        ("low.toml low.toml --together -o {name}.tif", "would share the output low.tif"),
        ("low.toml mid.toml --together -o {name}.sinogram.npy", "one of the inputs"),
        ("low.toml --frames 2 -o {name}.tif", "would share the output"),
        ("low.toml -o {frame}.tif", "needs --frames"),
        ("low.toml --frames 2 --together -o {frame}.tif", "does not go with"),
        ("low.toml --frames 2 --held-out -o {frame}.tif", "--held-out does not apply"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_work(line, words):
    before = set(Path().iterdir())
    assert words in run(line, 1)
    assert set(Path().iterdir()) == before
