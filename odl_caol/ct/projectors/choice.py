"""Choosing, building and checking a ray transform."""

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray
from odl.applications import tomo
from odl.applications.tomo.operators.ray_trafo import RAY_TRAFO_IMPLS

from odl_caol._checks import non_negative, one_of
from odl_caol._spaces import Space, array_of, element_of, real_inner, weights_of
from odl_caol.ct.geometry.grids import image_space
from odl_caol.ct.geometry.scanner import SCANNERS, ScanGeometry, scanner_geometry
from odl_caol.ct.projectors.astra import AstraBackend
from odl_caol.ct.projectors.native import NativeBackend
from odl_caol.kernels.arrays import to_numpy

BACKENDS = ("auto", "astra_cuda", "astra_cpu", "native")


def available_backends() -> list[str]:
    """Return the back ends that this machine offers."""
    return [name for name in BACKENDS[1:] if name == "native" or name in RAY_TRAFO_IMPLS]


@cache
def _gpu_answers() -> bool:
    try:
        problem = None if check_backend("astra_cuda").passed else "it disagrees with 'native'"
    except Exception as error:  # ASTRA raises plain Exceptions
        problem = str(error)
    if problem:
        warnings.warn(f"using 'native', since astra_cuda does not work: {problem}", stacklevel=2)
    return problem is None


def resolve_backend(backend: str) -> str:
    """Return the back end that a name stands for on this machine."""
    available = available_backends()
    if one_of("backend", backend, BACKENDS) == "auto":
        return "astra_cuda" if "astra_cuda" in available and _gpu_answers() else "native"
    if backend not in available:
        cause = "no CUDA GPU answers" if "astra_cpu" in available else "ASTRA is not installed"
        raise RuntimeError(f"the backend {backend!r} is not available: {cause}. Use 'native'.")
    return backend


def _sinogram_space(space: Space, partition: Any) -> Space:
    """Return the range that ODL would choose, also for the weightings that it refuses."""
    weighting = float(partition.extent.prod() / partition.size) if space.is_weighted else None
    entries = space.tspace_type(
        partition.shape, weighting=weighting, dtype=space.dtype_identifier, device=space.device
    )
    return odl.DiscretizedSpace(partition, entries)


def ray_transform(
    space: Space, geometry: Any, backend: str = "auto", *, rays_per_cell: int | None = None
) -> Any:
    """Return the 2-D ray transform as an ODL ``RayTransform``.

    Parameters
    ----------
    space
        A uniform ODL space in any precision and weighting, on NumPy or PyTorch.
    geometry
        An ODL parallel or fan-beam geometry, flat or arc, or a `ScanGeometry`.
    backend
        ``"auto"`` is ``"astra_cuda"`` where a GPU answers, else ``"native"``. The adjoints of
        ``"native"`` and ``"astra_cpu"`` are exact. That of ``"astra_cuda"``, which has not yet
        run on a GPU, is not.
    rays_per_cell
        For ``"native"``. By default as many as it takes to pass no pixel by.

    Examples
    --------
    >>> operator = ray_transform(image_space(32, 10.0), scanner_geometry(views=4), "native")
    >>> round(float(operator(operator.domain.one()).data[0, 445]))
    320
    """
    backend = resolve_backend(backend)
    geometry = geometry.to_odl() if isinstance(geometry, ScanGeometry) else geometry
    if not isinstance(geometry, tomo.Geometry) or geometry.ndim != 2:
        raise ValueError(
            f"geometry must be a 2-D ODL geometry, got {type(geometry).__name__}. For 3-D, pass "
            "ODL's own RayTransform to odl_caol.recover."
        )
    if not isinstance(space, odl.DiscretizedSpace) or space.ndim != 2 or not space.is_uniform:
        raise ValueError(f"space must be a uniform 2-D ODL space, got {space!r}")
    if space.dtype_identifier not in ("float32", "float64", "complex64", "complex128"):
        raise ValueError(f"space must have single or double precision, got {space.dtype}")
    sinograms = _sinogram_space(space, geometry.partition)
    if backend == "native":
        impl: Any = NativeBackend(geometry, space, sinograms, rays_per_cell)
    elif rays_per_cell is None:
        impl = AstraBackend(geometry, space, sinograms, backend)
    else:
        raise ValueError(f"rays_per_cell applies to the backend 'native', got {backend!r}")
    return tomo.RayTransform(space, geometry, impl=impl, proj_space=sinograms)


def spatial_strength(operator: Any, weights: Any, *, squared: bool = True) -> NDArray:
    """Return the paper's psi, ``sqrt(sum_i A_ij^2 w_i / sum_i A_ij^2)``, indexed like the domain.

    That needs a native `ray_transform`. With ``squared=False`` the entries of A are not squared,
    which gives EP's kappa, close to psi, for any operator without negative entries.
    """
    weights = non_negative("weights", to_numpy(array_of(weights)))
    if weights.shape != operator.range.shape:
        raise ValueError(f"weights needs the shape {operator.range.shape}, got {weights.shape}")
    if not squared:
        plain = np.ones(weights.shape) / weights_of(operator.range)
        above, below = (
            to_numpy(operator.adjoint(element_of(operator.range, values)).data)
            for values in (plain * weights, plain)
        )
    elif isinstance(operator, tomo.RayTransform) and isinstance(operator.get_impl(), NativeBackend):
        above, below = operator.get_impl().tracer.back_project_squared(weights)
    else:
        raise ValueError("only the backend 'native' knows its squared entries: use squared=False")
    return np.sqrt(np.divide(above, below, out=np.zeros_like(above), where=below > 0).clip(0))


@dataclass(frozen=True)
class BackendCheck:
    """A back end's worst relative errors over flat, arc and parallel test scans."""

    projection: float  # against the native projector
    back_projection: float  # against the native back projector
    adjoint: float  # of <A x, y> = <x, A* y>

    @property
    def passed(self) -> bool:
        """Whether all lie within what differing pixel models and ASTRA's own tests explain."""
        return self.projection < 0.02 and self.back_projection < 0.1 and self.adjoint < 0.1


def check_backend(backend: str) -> BackendCheck:
    """Compare a back end with the native one on a smooth image without symmetry."""
    space = image_space(96, 3.0)
    x, y = space.meshgrid
    image = space.element(np.exp(-((x - 40) ** 2) / 1500 - (y + 25) ** 2 / 4000))
    errors = []
    for scanner in SCANNERS:
        geometry = scanner_geometry(scanner, 15)
        native, other = (ray_transform(space, geometry, name) for name in ("native", backend))
        sinogram = native(image)
        back, projected, other_back = (
            native.adjoint(sinogram),
            other(image),
            other.adjoint(sinogram),
        )
        ratio = real_inner(image, other_back) / real_inner(projected, sinogram)
        errors.append(
            [
                projected.dist(sinogram) / sinogram.norm(),
                other_back.dist(back) / back.norm(),
                ratio - 1,
            ]
        )
    return BackendCheck(*np.abs(errors).max(axis=0).tolist())
