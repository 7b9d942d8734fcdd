"""What a run will take in memory, on the disk and in time, before any data is read."""

import math
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from odl_caol.ct.data.slab import Slab
from odl_caol.ct.methods.method import IterativeMethod, Method
from odl_caol.ct.methods.subsets import STEPS_PER_ROUND
from odl_caol.ct.projectors import fourier
from odl_caol.ct.run.plan import Run
from odl_caol.ct.run.stand_in import coarse_cells
from odl_caol.ct.run.workers import worker_threads
from odl_caol.kernels.runtime import thread_count

PROCESS_BYTES = 3e8  # Python and its libraries
# Nanoseconds of one core with AVX-512, as benchmarks/full_size.py measures them.
READING, CORRECTING, FILTERING = 25, 400, 20  # a ray
SMEARING = {"slice": 0.8, "stack": 0.1, "cone": 0.6}  # a voxel and view
TRACING = {"slice": 1.6, "stack": 0.35, "cone": 0.8}  # a ray and pixel that it crosses, both ways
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
        The time on the CPU, to within a factor of about two on a recent processor.
    """

    shape: tuple[int, ...]
    slabs: int
    slab_slices: int
    passes: int
    memory: float
    disk: float
    seconds: float

    def __str__(self) -> str:
        slabs = f"{self.slabs} slabs of {self.slab_slices} slices" if self.slabs > 1 else "one slab"
        slabs = f"{self.slabs} single slices" if self.slabs > 1 == self.slab_slices else slabs
        slabs += f", each in {self.passes} passes over the views" * (self.passes > 1)
        return (
            f"{' x '.join(map(str, self.shape))} voxels in {slabs}: about {_size(self.memory)} of "
            f"memory, {_size(self.disk)} of disk and {_duration(self.seconds)} on the CPU"
        )


def _nanoseconds(slab: Slab, rows: int, method: Method) -> float:
    """Return those of a slab from so many rows, once they are read and corrected."""
    geometry, grid = slab.geometry, slab.grid
    kind = "cone" if geometry.is_cone else "slice" if grid.is_slice else "stack"
    rays, may_transform = rows * geometry.views * geometry.cells, fourier.suits(geometry, grid)
    total = grid.size * geometry.views * SMEARING[kind]
    if may_transform and geometry.detector == "parallel":
        total = BY_FOURIER * (rays + grid.size / 2)
    total += FILTERING * rays
    if not isinstance(method, IterativeMethod):
        return total
    schedule, grid = method.schedule, grid.refined(method.refinement)
    # A ray of a cone is followed only through the slab, in whole vectors.
    crossed = min(rows, grid.z_grid.count * slab.rows_per_slice + LANES) / max(rows, 1)
    traced = crossed * rays * max(grid.shape) * TRACING[kind]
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


def check_disk(files: Mapping[Path, float]) -> None:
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


def plan_of(run: Run, disk: float) -> Plan:
    """Return the plan of a run that writes so many bytes, or refuse one that does not fit."""
    partition, size, outline = run.partition, run.planned_slab_size, run.outline
    if outline.geometry.centre_is_unknown:
        outline = outline.with_offset(0.0)
    count, each = math.ceil(run.scan.volume_slices / size), list[float]()
    binning = getattr(run.scan, "binning", 1)
    of_a_ray: float = READING * binning**2 + CORRECTING * run.settings.wanted_corrections.rings
    if is_cut_out := partition.is_cut_out(
        size
    ):  # each ray is followed once through the coarse volume
        of_a_ray += coarse_cells(outline) * TRACING["cone"] / 2
    for part in partition.with_header(outline).sample_parts(size):
        rays = len(part.rows) * part.header.geometry.views * part.header.geometry.cells
        slab = partition.as_solved(part, is_cut_out)
        each.append(of_a_ray * rays + _nanoseconds(slab, len(part.rows), partition.method))
    workers = min(worker_threads(run.scheduler), count)
    speed = workers if workers > 1 else thread_count() ** SCALING
    seconds = (CALIBRATING + count * sum(each) / len(each) / speed) / 1e9
    memory = PROCESS_BYTES + partition.peak_bytes(size)
    shape = run.scan.volume_slices, *outline.image_shape
    return Plan(shape, count, size, partition.passes(size), memory, disk, seconds)
