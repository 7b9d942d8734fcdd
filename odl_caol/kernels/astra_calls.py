"""ASTRA's direct CUDA calls, within their limits and with failures noticed. None has run on a GPU.

ASTRA gets unit voxels, so that none of its rescaling applies. Its back projector (``cone_bp.cu``,
``par3d_bp.cu``) takes one bilinear sample of each view for a voxel, times the squared magnification
over a cell's area.
"""

import itertools
import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np
from array_api_compat import array_namespace
from numpy.typing import NDArray

from odl_caol.kernels.arrays import Array, contiguous, is_tensor, like
from odl_caol.machine.devices import gpu_index, may_wait, on_gpu

LOCK = threading.Lock()  # ASTRA's tables of objects, and its GPU, belong to the whole process
TEXTURE_SIDE = 16384  # CUDA's limit, and a direct call never splits its job
# ASTRA knows no stack of fans, so each slice gets views of its own, with a row so thin that no
# other slice meets it. Every voxel still samples them all, so a back projection takes only as many
# slices as waste this many samples, which is about what another call would cost.
THIN_ROW, WASTED_SAMPLES = 0.25, 2e9
CURRENT_GPU, ENDLESS_MEMORY = -1, 1 << 50
Piece = tuple[slice, ...]  # slices from the top, views and cells


class GpuError(RuntimeError):
    """ASTRA's direct calls fail without raising."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "astra_cuda left its output unwritten; the GPU may be out of memory or its driver too "
            "old. Run 'odl-caol doctor', or use --device cpu."
        )


def _cuts(length: int, most: int) -> list[slice]:
    return [slice(first, min(first + most, length)) for first in range(0, length, most)]


@contextmanager
def _whole_jobs_on(index: int | None) -> Iterator[None]:
    """Hold ASTRA to a GPU, by default its current one, and keep it from splitting a job.

    It would cut the host's arrays to fit the free memory, and on a full GPU divide by zero. Told
    that there is no end to the memory, it fails to allocate, which is noticed.
    """
    import astra

    # PyTorch hands out tensors of its current GPU only.
    with LOCK, nullcontext() if index is None else on_gpu(index):
        index = CURRENT_GPU if index is None else index
        astra.set_gpu_index(index, memory=ENDLESS_MEMORY)
        try:
            yield
        finally:
            astra.set_gpu_index(index)


def _guard_view(view: NDArray, has_source: bool, diagonal: float) -> NDArray:
    """Return a view turned like this one, whose panel surely sees the volume.

    For the host's arrays, ASTRA drops leading views that miss the volume from the geometry, but not
    from the data (``reduceProjectionPart``). So a back projection begins with this view, of zeros.
    """
    way = view[1] - view[0] if has_source else view[0]
    reach = 2 * diagonal * way / np.linalg.norm(way)
    return np.stack([-reach if has_source else way, reach, *view[2:]])


@dataclass(frozen=True)
class Scanner:
    """Flat detectors, whose ``vectors`` are ``(views, 4, 3)`` in voxels from the volume's middle.

    Without ``rows`` it scans a stack: it lies in the plane z = 0, and each slice gets one row.
    """

    vectors: NDArray
    has_source: bool
    cells: int
    rows: int | None

    @property
    def ways(self) -> NDArray:
        """Each view's ray to the detector's middle."""
        return self.vectors[:, 1] - self.vectors[:, 0] if self.has_source else self.vectors[:, 0]

    def lengths(self, sides: NDArray | float, model: Array) -> Array:
        """Return all rays' lengths, for voxels of those sides; in one view, if all are alike."""
        parts = np.concatenate([self.ways[:, None], self.has_source * self.vectors[:, 2:]], axis=1)
        gram = (parts * sides) @ (parts * sides).swapaxes(1, 2)
        gram = gram[:1] if np.allclose(gram, gram[0], atol=1e-9 * gram.max()) else gram
        (ww, wu, wv), (_, uu, uv), (_, _, vv) = like(np.moveaxis(gram, 0, -1)[..., None], model)
        shape = (self.rows or 1, self.cells) if self.has_source else (1, 1)
        j, i = (like(np.arange(size) - (size - 1) / 2, model) for size in shape)
        j = j[:, None, None]
        return (ww + i * (2 * wu + i * uu) + j * (2 * wv + j * vv + 2 * i * uv)) ** 0.5


class AstraCalls:
    """Maps between a volume [x, y, z] of so many ``voxels`` and ``(rows, views, cells)``.

    A single fan is weighted by the plain magnification, unless ``squared``.
    """

    def __init__(self, scanner: Scanner, voxels: tuple[int, ...], squared: bool = False) -> None:
        self.scanner, self.voxels, slices, rows = scanner, voxels, voxels[2], scanner.rows
        self._shape = rows or slices, len(scanner.vectors), scanner.cells
        self._by_slice = rows is None and (scanner.has_source or slices == 1)
        self.is_squared = squared or rows is not None or slices > 1
        # The back projection times this is that for rows one slice high.
        self.scale = THIN_ROW if self._by_slice and self.is_squared else 1.0
        samples = voxels[0] * voxels[1] * len(scanner.vectors)
        few = max(1, math.isqrt(int(WASTED_SAMPLES / samples))) if self._by_slice else slices
        self._forward, self._backward = self._pieces(slices), self._pieces(min(few, slices))
        self._projectors: dict[str, int] = {}

    def _pieces(self, slices: int) -> list[Piece]:
        views = (TEXTURE_SIDE - 1) // (slices if self._by_slice else 1)
        sizes = self.voxels[2], *self._shape[1:]
        return list(itertools.product(*map(_cuts, sizes, (slices, views, TEXTURE_SIDE))))

    def _projector(self, piece: Piece, has_guard: bool) -> int:
        import astra

        name = repr((piece, has_guard))
        if name not in self._projectors:
            (slices, views, cells), voxels, rows = piece, self.voxels, self._shape[0]
            vectors, count = self.scanner.vectors[views].copy(), slices.stop - slices.start
            vectors[:, 1] += vectors[:, 2] * (cells.start + cells.stop - self._shape[2]) / 2
            if self.scanner.rows is None:
                vectors[:, 3] = 0, 0, -self.scale
            if self._by_slice:  # z comes first, as ASTRA's threads spread over the last two axes
                vectors = vectors[:, None, :, [2, 0, 1]].repeat(count, axis=1)
                heights = (count - 1) / 2 - np.arange(count)
                vectors[:, :, 1 - self.scanner.has_source : 2, 0] = heights[:, None]
                voxels, rows = (count, *voxels[:2]), 1
            vectors = vectors.reshape(-1, 4, 3)
            if has_guard:
                guard = _guard_view(vectors[0], self.scanner.has_source, math.hypot(*voxels))
                vectors = np.concatenate([guard[None], vectors])
            kind = "cone_vec" if self.scanner.has_source else "parallel3d_vec"
            config = astra.astra_dict("cuda3d") | {
                # ASTRA's x is the last axis of an array.
                "ProjectionGeometry": astra.create_proj_geom(
                    kind, rows, cells.stop - cells.start, vectors[..., ::-1].reshape(-1, 12).copy()
                ),
                "VolumeGeometry": astra.create_vol_geom(*voxels[1:], voxels[0]),
                "ProjectionKernel": "default" if self.is_squared else "2d_weighting",
            }
            self._projectors[name] = key = astra.projector3d.create(config)
            weakref.finalize(self, astra.projector3d.delete, key)
        return self._projectors[name]

    def _unchecked(self, forward: bool, piece: Piece, source: Array, shape: tuple) -> Array:
        import astra.experimental

        xp = array_namespace(source)
        target = xp.full(shape, math.nan, dtype=xp.float32, device=source.device)
        has_guard = not forward and not is_tensor(source)
        if has_guard:
            source = np.pad(source, [(0, 0), (1, 0), (0, 0)])
        with _whole_jobs_on(gpu_index(source.device)):
            projector = self._projector(piece, has_guard)
            if forward:
                astra.experimental.direct_FP3D(projector, source, target)
            else:
                astra.experimental.direct_BP3D(projector, target, source)
        return target

    def _call(self, forward: bool, piece: Piece, source: Array, shape: tuple) -> Array:
        """Return a call's output. A failed one leaves it as it was, or only sets it to zero."""
        xp, source = array_namespace(source), contiguous(source)
        target = self._unchecked(forward, piece, source, shape)
        # Only a part of a detector can rightly see nothing of a whole reconstruction.
        if is_tensor(source) and not may_wait() and self.scanner.cells <= TEXTURE_SIDE:
            return target.masked_fill_(source.any() > target.any(), math.nan)
        top = float(xp.max(target))
        failed = math.isnan(top) and bool(xp.all(xp.isfinite(source)))
        if top == 0 and not target.any() and source.any():  # right only if it holds a second time
            again, control = (
                bool(self._unchecked(forward, piece, one, shape).any())
                for one in (source, xp.ones_like(source))
            )
            failed = again or not control
        if failed:
            raise GpuError
        return target

    def project(self, volume: Array) -> Array:
        """Return the line integrals, in voxels."""
        xp, rows, result = array_namespace(volume), self._shape[0], None
        volume = contiguous(xp.moveaxis(volume, 2, 0) if self._by_slice else volume)
        for piece in self._forward:
            views, cells = (part.stop - part.start for part in piece[1:])
            shape = (1, views * rows, cells) if self._by_slice else (rows, views, cells)
            values = self._call(True, piece, volume, shape)
            if self._by_slice and rows > 1:
                values = values.reshape(views, rows, cells).swapaxes(0, 1)
            if len(self._forward) == 1:
                return values
            if result is None:
                result = xp.empty(self._shape, dtype=xp.float32, device=volume.device)
            result[:, piece[1], piece[2]] = values
        return result

    def back_project(self, rays: Array) -> Array:
        """Return the weighted sum of each voxel's samples."""
        xp, result = array_namespace(rays), None
        for piece in self._backward:
            if self._by_slice:
                own = rays if len(self._backward) == 1 else rays[piece]
                source = own if len(own) == 1 else own.swapaxes(0, 1).reshape(1, -1, own.shape[2])
                shape = len(own), *self.voxels[:2]
                values = xp.moveaxis(self._call(False, piece, source, shape), 0, 2)
            else:
                values = self._call(False, piece, rays[:, piece[1], piece[2]], self.voxels)
            if len(self._backward) == 1:
                return values
            if result is None:
                result = xp.zeros(self.voxels, dtype=xp.float32, device=rays.device)
            result[..., self.voxels[2] - piece[0].stop : self.voxels[2] - piece[0].start] += values
        return result
