"""What is added to the workflow's config, and how its summary judges a claim."""

import importlib
import json
import os
import subprocess
import sys
import time
import tomllib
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


def test_the_workflows_extra_brings_the_readers_of_the_measured_scans():
    """The tests' environment has them anyway, so no run here would miss them."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert "odl_caol[formats]" in project["optional-dependencies"]["workflow"]


@pytest.fixture
def script(monkeypatch):
    """Return a function that imports one of the workflow's modules."""
    monkeypatch.syspath_prepend(ROOT / "workflow" / "scripts")
    return importlib.import_module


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


def test_a_repeat_learns_anew_only_from_a_random_start(tmp_path):
    status, plan = snakemake(tmp_path, {"repeats": 4}, "reproduce-all", "--dry-run")
    assert status == 0, plan
    assert "run=ct2_7x7_repeat3" in plan and "repeat4" not in plan
    assert "method=caol7_repeat3, scan=xcat_123_1e5_0, kind=momentum" in plan
    assert "method=transform_repeat3, scan=xcist" in plan and "ct2_transform_repeat" not in plan
    assert "repeat3, scan=chest" not in plan


@pytest.mark.slow
@pytest.mark.data
def test_repeats_differ_in_their_seed_and_their_search(tmp_path):
    work = tmp_path / "work"
    banks = [work / "banks" / f"ct2_5x5{end}.json" for end in ("", "_repeat1")]
    searches = [work / f"chosen/transform{end}/xcist_123_1e5_0.json" for end in ("", "_repeat1")]
    additions = {"learning_overrides": {"seed": 5}}
    status, said = snakemake(tmp_path, additions, *banks, *searches, "--cores", "1")
    assert status == 0, said[-3000:]
    first, second = (json.loads(path.read_text()) for path in banks)
    assert (first["options"]["seed"], second["options"]["seed"]) == (5, 6)
    assert relative(np.array(first["kernels"]), np.array(second["kernels"])) > 0.1
    first, second = (json.loads(path.read_text())["trials"] for path in searches)
    assert first[0]["parameters"] == second[0]["parameters"]
    assert first[1]["parameters"] != pytest.approx(second[1]["parameters"], rel=0.01, abs=0)


def long_runs(ends):
    return [{"rmse_hu": [36.6, 35.4, end]} for end in ends]


def verdicts(claims, caol7, ends):
    """Return the CT verdicts where the 5 x 5 filters give 35.4 HU in each repeat."""
    rmse = {"fbp": [82], "ep": [37.6], "caol5": [35.4] * 3, "transform": [35.5] * 3, "caol7": caol7}
    rows = [(key, key, value, 0.4) for key, values in rmse.items() for value in values]
    errors = claims.pd.DataFrame(rows, columns=["method", "label", "rmse_hu", "edge_steepness"])
    judged = claims.ct_claims(errors, long_runs(ends), {"rmse_hu": [35.0]})
    return {claim.what: claim.verdict for claim in judged}


@pytest.mark.parametrize(
    ("caol7", "ends", "expected"),
    [
        ([34.9, 34.92, 34.94], [36.2, 36.25, 36.3], "reproduced"),
        ([35.3, 35.32, 35.34], [36.95, 37.0, 37.05], "**not reproduced**"),
        ([35.0, 35.1, 35.3], [36.1, 36.4, 37.0], "*undecided*"),  # the means would pass
        ([35.1, 35.2, 35.4], [36.4, 37.0, 37.1], "*undecided*"),  # the means would fail
        ([35.1], [36.4], "reproduced"),
    ],
)
def test_a_claim_is_undecided_where_the_spread_covers_it(script, caol7, ends, expected):
    pytest.importorskip("pandas")
    found = verdicts(script("claims"), caol7, ends)
    assert found["The gain of 7 x 7 over 5 x 5, within a factor 2 (HU)"] == expected
    assert found["(P3), run until its cost settles, beats EP at its best delta"] == expected
    assert found["(P3), stopped early, beats EP"] == "reproduced"
    assert found["The gain of caol7 over EP, within 1 HU"] == "**not reproduced**"


@pytest.mark.parametrize("repeats", [3, 8])
def test_a_spread_covers_one_more_run_19_times_in_20(script, repeats):
    pytest.importorskip("pandas")
    runs = np.random.default_rng(0).normal(35, 0.1, (4000, repeats + 1))
    lowest, highest = np.transpose([script("claims").Spread.of(one[1:]).ends for one in runs])
    assert np.mean((lowest < runs[:, 0]) & (runs[:, 0] < highest)) == pytest.approx(0.95, abs=0.01)


def test_the_margins_of_a_difference_add_in_quadrature(script):
    pytest.importorskip("pandas")
    claims = script("claims")
    difference = claims.Spread(10, 6) - claims.Spread(1, 8)
    assert f"{difference:+.1f}" == "+9.0 ± 10.0"
    # Both of its ends miss the tolerance, but what lies between them does not.
    assert claims.within(difference, 8, 10) == "*undecided*"


@pytest.mark.parametrize(
    ("ends", "effect", "outcome"),
    [
        ([36.95, 37.0, 37.05], "So stopping early helps", "ends no better than"),
        ([36.5, 36.7, 36.9], "So stopping early helps", "depends on the seed"),
        ([34.95, 35.0, 35.05], "So running on helps", "The long run ends below"),
        ([35.2, 35.4, 35.6], "do not show whether", "The long run ends below"),
    ],
)
def test_the_words_on_stopping_early_follow_the_runs(script, ends, effect, outcome):
    pytest.importorskip("pandas")
    words = script("claims").stopping_early(long_runs(ends), [35.3] * 3)
    assert effect in words and outcome in words


def test_a_jobs_cpu_time_is_read_back_from_its_log(tmp_path, script):
    usage = script("usage")
    (tmp_path / "learn").mkdir()
    (tmp_path / "learn" / "done.log").write_text(f"3 iterations\n{usage.usage_line('learn')}\n")
    (tmp_path / "killed.log").write_text("3 iterations\n")
    (tmp_path / "begun.log").touch()
    (record,) = usage.read_usage(tmp_path)
    assert record["rule"] == "learn" and f"{os.cpu_count()} cores" in record["machine"]
    assert record["seconds"] > time.process_time() - 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("additions", "named"),
    [
        ({"repeats": 0}, "repeats"),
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


def test_lodopabs_files_are_read_in_odls_axes_and_metres(tmp_path, script):
    lodopab = script("lodopab")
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
