"""What a run will take in memory, on the disk and in time, before any data is read."""

import math
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from odl_caol.ct.data.setup import Setup
from odl_caol.ct.methods.fbp import orbit_of
from odl_caol.ct.methods.method import IterativeMethod, Method
from odl_caol.ct.methods.region import solved_grid
from odl_caol.ct.methods.subsets import STEPS_PER_ROUND
from odl_caol.ct.projectors import fourier
from odl_caol.ct.run.coarse_volume import coarse_cells
from odl_caol.ct.run.run import Run
from odl_caol.ct.run.workers import worker_threads
from odl_caol.kernels.runtime import thread_count

PROCESS_BYTES = 3e8  # Python and its libraries
# Nanoseconds of one core with AVX-512, as benchmarks/full_size.py measures them.
READING, CORRECTING, FILTERING = 25, 400, 20  # a ray
BACK_PROJECTING = {"slice": 0.8, "stack": 0.1, "cone": 0.6, "helix": 0.6}  # a voxel and view
TRACING = {"slice": 1.6, "stack": 0.35, "cone": 0.8, "helix": 0.8}  # a ray and pixel, both ways
BY_FOURIER, OF_A_RAY = 45, 15  # a ray or a pixel, one way; and the rest of a step
OF_A_VOXEL = {"ep": 25, "l0": 110, "smooth": 110, "adaptive": 95}  # a step
LANES = 16
CALIBRATING = 2e9
SCALING = 0.7  # the power of the threads by which they are faster


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 1):.0f} MB"


def _duration(seconds: float) -> str:
    units = [("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)]
    name, length = next((one for one in units if seconds >= 2 * one[1]), units[-1])
    return f"{float(f'{max(round(seconds / length), 2):.2g}'):.0f} {name}"


@dataclass(frozen=True)
class Plan:
    """What `plan_reconstruction` returns. ``str`` gives it in one line.

    Attributes
    ----------
    shape
        The volume's, as ``(slices, rows, columns)``.
    slabs, slab_slices, passes
        How many slabs there are, how many slices each gives, and in how many sets FDK takes the
        views.
    memory, disk
        The bytes of one worker, and those of the checkpoint and all outputs.
    seconds
        The time on a recent CPU, for a scan that needs little calibration.
    is_iterative
        If so, the time assumes an object within the field and the usual number of steps.
    """

    shape: tuple[int, ...]
    slabs: int
    slab_slices: int
    passes: int
    memory: float
    disk: float
    seconds: float
    is_iterative: bool = False

    def __str__(self) -> str:
        slabs = f"{self.slabs} slabs of {self.slab_slices} slices" if self.slabs > 1 else "one slab"
        slabs = f"{self.slabs} single slices" if self.slabs > 1 == self.slab_slices else slabs
        slabs += f", each in {self.passes} passes over the views" * (self.passes > 1)
        caveat = "; a wide object or slow convergence takes many times as long" * self.is_iterative
        return (
            f"{' x '.join(map(str, self.shape))} voxels in {slabs}: about {_size(self.memory)} of "
            f"memory, {_size(self.disk)} of disk and {_duration(self.seconds)} on the CPU{caveat}"
        )


def _nanoseconds(slab: Setup, method: Method) -> float:
    """Return those of a ``slab``, once its rows are read and corrected."""
    geometry = slab.geometry
    grid = slab.grid
    rays = slab.ray_count
    total = grid.size * geometry.views * BACK_PROJECTING[slab.kind]
    if fourier.suits_fbp(geometry, grid):
        total = BY_FOURIER * (rays + grid.size / 2)
    total += FILTERING * rays
    if not isinstance(method, IterativeMethod):
        return total
    schedule = method.schedule
    grid = solved_grid(slab).refined(method.refinement)
    # A ray of a cone is followed only through the slab, in whole vectors.
    crossed = min(slab.rows, grid.z_grid.count * slab.rows_per_slice + LANES) / max(slab.rows, 1)
    traced = crossed * rays * max(grid.shape) * TRACING[slab.kind]
    is_fourier = not schedule.start.is_plain and fourier.pays(geometry, grid)
    pair = 2 * BY_FOURIER * (rays + grid.size / 2) if is_fourier else traced
    total += 3 * pair  # the curvatures, and the residuals
    for stage in (schedule.start, *schedule.stages):
        share = (
            1 / stage.subset_count(geometry, is_fourier) + (not stage.is_plain) / STEPS_PER_ROUND
        )
        family = "ep" if stage is schedule.start else method.prior.family
        each = (pair + OF_A_RAY * rays) * min(share, 1) + OF_A_VOXEL[family] * grid.size
        total += stage.usual_steps * each
    return total


def _check_disk(files: Mapping[Path, float]) -> None:
    """Refuse files of these sizes that would not fit on their disks together."""
    needed: dict[int, float] = {}
    for path, size in files.items():
        folder = next(one for one in path.absolute().parents if one.exists())
        disk, free = folder.stat().st_dev, shutil.disk_usage(folder).free
        needed[disk] = needed.get(disk, 0) + size
        if needed[disk] > free:
            raise OSError(
                f"cannot write {path}: the slices take {needed[disk] / 1e9:,.2f} GB with their "
                f"checkpoint, and {free / 1e9:,.2f} GB of the disk is free"
            )


def check_run(run: Run, bytes_per_voxel: Mapping[Path, float]) -> float:
    """Refuse a ``run`` that cannot be done, or whose files do not fit. Return their bytes."""
    setup, _ = run.setup, run.slab_size  # a job that fits no memory is refused for that
    geometry = setup.geometry
    bounds = setup.grid.bounds[:2]
    reach = abs(bounds).max()
    nearest = math.hypot(*np.clip(0, *bounds.T))
    if nearest > geometry.radius_of(setup.grid):
        raise ValueError(
            f"image.center puts the image {nearest:.4g} mm from the axis, outside the scanned "
            f"field of {geometry.field_radius:.4g} mm. Is it in mm?"
        )
    if reach >= geometry.source_distance and not setup.is_plate:
        raise ValueError(
            f"image.size and image.pixel_size reach {reach:.4g} mm from the axis, "
            f"past the source at source_to_center = {geometry.source_to_center}"
        )
    if geometry.is_free:
        if setup.image.z_grid is None:
            raise ValueError("a row of a free path is no 2-D scan: take all rows, with slices=")
        if run.settings.method == "fbp":
            orbit_of(geometry)
    sizes = {path: each * math.prod(run.shape) for path, each in bytes_per_voxel.items()}
    _check_disk(sizes)
    return sum(sizes.values())


def plan_of(run: Run, bytes_per_voxel: Mapping[Path, float]) -> Plan:
    """Return the plan of a ``run`` that writes these files, or refuse it. No data is read."""
    disk, size, partition = check_run(run, bytes_per_voxel), run.slab_size, run.partition
    setup = run.setup.centred_at(0.0) if run.setup.geometry.centre_is_unknown else run.setup
    of_a_ray: float = READING * run.reader.binning**2
    if run.settings.wanted_corrections.rings:
        of_a_ray += CORRECTING
    if is_cut_out := partition.is_cut_out(size):  # each ray crosses the coarse volume once
        of_a_ray += coarse_cells(setup) * TRACING["cone"] / 2
    count, each = math.ceil(setup.slices / size), list[float]()
    for part in replace(partition, setup=setup).sample_parts(size):
        slab = partition.as_solved(part, is_cut_out)
        each.append(of_a_ray * part.setup.ray_count + _nanoseconds(slab, partition.method))
    workers = min(worker_threads(run.scheduler), count)
    speed = workers if workers > 1 else thread_count() ** SCALING
    seconds = (CALIBRATING + count * sum(each) / len(each) / speed) / 1e9
    memory = PROCESS_BYTES + partition.peak_bytes(size)
    is_iterative = isinstance(partition.method, IterativeMethod)
    return Plan(run.shape, count, size, partition.passes(size), memory, disk, seconds, is_iterative)
