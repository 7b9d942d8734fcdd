"""What is added to the workflow's config."""

import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import odl
import pytest
from helpers import relative
from odl.applications import tomo

import odl_caol

ROOT = Path(__file__).parents[1]


def snakemake(folder, additions, *arguments):
    pytest.importorskip("snakemake")
    places = {"work": str(folder / "work"), "output": str(folder / "figures")}
    (folder / "additions.json").write_text(json.dumps(places | additions))
    configs = "--configfile", "config/quick.yaml", folder / "additions.json"
    command = [sys.executable, "-m", "snakemake", *arguments, *configs]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    return run.returncode, run.stdout + run.stderr


def own_images(folder):
    (folder / "my images").mkdir()
    for size in (24, 30):
        np.save(folder / "my images" / f"{size}.npy", odl_caol.random_phantom(size, size))
    return {"training_sets": {"knees": str(folder / "my images")}}


def test_a_method_a_dose_and_images_get_their_jobs(tmp_path):
    additions = own_images(tmp_path) | {
        "methods": {"mine": {"label": "Mine", "settings": {"strength": 2}}},
        "other_scans": ["xcat_123_2.5e4_0"],
    }
    status, plan = snakemake(tmp_path, additions, "reproduce-all", "--dry-run")
    assert status == 0, plan
    for method in ("mine", "own_knees", "tv"):
        for scan in ("xcat_123_1e5_0", "xcat_123_2.5e4_0", "chest4_123_1e5_0", "lodopab_chest4"):
            assert f"method={method}, scan={scan}" in plan


@pytest.mark.slow
@pytest.mark.parametrize(
    ("additions", "named"),
    [
        ({"other_scans": ["knee_123_1e5_0"]}, "'knee_123_1e5_0' is not"),
        ({"training_sets": {"knees": "nowhere"}}, "training_sets.knees"),
        ({"methods": {"mine": {"label": "Mine", "bank": "none"}}}, "methods.mine.bank"),
        ({"methods": {"mine": {"label": "best"}}}, "methods.mine.label"),
        ({"methods": {"mine": {"label": "Mine", "settings": {"beta": 1}}}}, "beta does not apply"),
    ],
)
def test_what_it_cannot_take_is_named(tmp_path, additions, named):
    status, said = snakemake(tmp_path, additions, "reproduce-all", "--dry-run")
    assert status != 0 and named in said


@pytest.mark.slow
@pytest.mark.data
def test_additions_get_rows_under_lodopabs_protocol(tmp_path):
    additions = own_images(tmp_path) | {"methods": {"mine": {"label": "A | *B*"}}}
    table = tmp_path / "figures" / "ours_lodopab.md"
    status, said = snakemake(tmp_path, additions, str(table), "--cores", "1")
    assert status == 0, said[-3000:]
    for label in ("Tuned TV", "balanced with filters of knees", r"A \| \*B\*"):
        assert label in table.read_text()


def test_lodopabs_files_are_read_in_odls_axes_and_metres(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "workflow" / "scripts")
    import lodopab

    space = odl.uniform_discr([-0.13] * 2, [0.13] * 2, (362, 362), "float32")
    geometry = tomo.parallel_beam_geometry(space, num_angles=1000, det_shape=513)
    x, y = space.meshgrid
    truth = 0.3 * np.exp(-((x - 0.05) ** 2 + 3 * (y + 0.02) ** 2) / 1e-3).astype("f4")
    arrays = {"rays.hdf5": odl_caol.ray_transform(space, geometry)(truth).data, "true.hdf5": truth}
    for name, array in arrays.items():
        with h5py.File(tmp_path / name, "w") as file:
            file["data"] = [0 * array, array]
    files = [tmp_path / name for name in arrays]
    scan, picture = lodopab.published(*files, 129)
    assert picture.max() == pytest.approx(0.3 * 81.35858e-3, rel=1e-3)
    assert relative(odl_caol.reconstruct(scan, "fbp", corrections=False).image, picture) < 0.01
    with pytest.raises(SystemExit, match="has no sample 2"):
        lodopab.published(*files, 2)
