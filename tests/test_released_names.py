"""Every released name, argument and flag is still there, and the odd ones still work."""

import dataclasses
import inspect
import json
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import typer
from helpers import projections, small_geometry, write_stack_file
from small_scans import cone

import odl_caol
from odl_caol import ConeGeometry, LazyScan, Scan, ScanGeometry, VectorGeometry
from odl_caol.cli.main import app

# By name, the arguments. Those that end in "?" are keywords, and the others keep their places.
RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


def lacking(name, arguments):
    thing = reduce(getattr, name.split("."), odl_caol)
    if not arguments:
        return []
    parameters = inspect.signature(thing).parameters
    placed = [one for one in arguments if not one.endswith("?")]
    moved = placed if list(parameters)[: len(placed)] != placed else []
    return moved + [one for one in arguments if one.rstrip("?") not in parameters]


def test_every_name_takes_its_arguments():
    names = {name: one for name, one in RELEASED.items() if " " not in name}
    assert {name: lost for name, one in names.items() if (lost := lacking(name, one))} == {}


def test_every_command_takes_its_flags():
    flags = {
        f"{name} {flag}"
        for name, command in typer.main.get_command(app).commands.items()
        for one in command.params
        for flag in [*one.opts, *one.secondary_opts, "--help"]
    }
    assert {name for name in RELEASED if " " in name} - flags == set()


def test_the_kinds_of_geometry_are_what_they_were():
    path = VectorGeometry.from_circle(cone(), table_feed=10.0)
    assert isinstance(path, ScanGeometry) and isinstance(cone(), ScanGeometry)
    assert not isinstance(path, ConeGeometry) and not isinstance(cone().mid_plane, ConeGeometry)
    assert path.unreversed() is path and path.positions.shape == (path.cells,)


@pytest.mark.parametrize(
    "frozen", [small_geometry(), odl_caol.Settings(), odl_caol.dct_bank((3, 3))], ids=type
)
def test_checked_objects_stay_frozen(frozen):
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(frozen, dataclasses.fields(frozen)[0].name, None)


@pytest.fixture
def lazy(tmp_path):
    np.save(tmp_path / "counts.npy", projections())
    geometry = "angles_deg = { stop = 180 }\nrow_pitch = 1.5"
    return odl_caol.open_scan(
        write_stack_file(tmp_path, "counts.npy", geometry=geometry), binning=2
    )


def test_the_odd_members_of_a_lazy_scan(lazy):
    whole = lazy.load()
    (slab,) = lazy.slabs([range(1, 3)])
    assert np.array_equal([one.sinogram for one in slab.slices()], whole.sinogram[1:])
    assert next(slab.take(np.arange(4)).slices()).sinogram.shape == (4, 24)
    assert np.array_equal(lazy.rows_at(np.array([2]))[0].sinogram, whole.sinogram[2])
    assert (lazy.outline.slice_count, lazy.header.row_pitch, lazy.panel.factor(24)) == (0, 3, 2)
    assert 0 < lazy.bytes_to_read < lazy.bytes_to_sample and lazy.slab_slices > 3
    assert lazy.with_shifted_rows() is lazy and lazy.with_header_settled().shape == lazy.shape
    given = [getattr(lazy, field.name) for field in dataclasses.fields(lazy)]
    assert np.array_equal(LazyScan(*given).load().sinogram, whole.sinogram)


def test_the_odd_members_of_a_scan(lazy):
    scan = lazy.load()
    row = scan.slices()[0]
    assert scan.heights.tolist() == [3, 0, -3] and (row.elevation, row.centre_z) == (3, 3)
    assert (scan.row_name, scan.row_step, scan.row_spacing, scan.rows_per_slice) == (
        "slice",
        3,
        3,
        1,
    )
    assert scan.cell_numbers(np.array([5])) == [10] and scan.in_file.step == 2
    assert scan.rolled(2.0, 0.5).tilt_as_roll == pytest.approx(2.0)
    assert scan.rolled(2.0, 0.5).upright_offset == 0.5 and not scan.is_plate
    assert scan.centred_on(0, 1, 3).middle_height == 3
    assert row.stacked().sinogram.shape == (1, 30, 24) and row.stacked().typical_row is row
    assert scan.thinned(np.arange(5), row).typical_row.geometry.views == 5
    assert scan.changed(maximum=1.0).unbounded().maximum is None
    assert scan.with_finding("kind", "text").findings[-1].message == "text"
    assert row.with_free_offsets(np.ones(24)).offset_variances.sum() == 24
    assert isinstance(row.take([0, 1]), Scan) and row.every_nth_view(3).geometry.views == 10
    assert odl_caol.Settings(backend="native").placed(scan).backend == "native"
