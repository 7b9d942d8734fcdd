"""Which back ends a machine offers, and the choice among them."""

from typing import Any

import odl
from odl.applications import tomo
from odl.applications.tomo.operators.ray_trafo import RAY_TRAFO_IMPLS

from odl_caol.checking.values import one_of
from odl_caol.ct.geometry.odl_views import ParallelViews
from odl_caol.ct.projectors.check import BackendCheck, compare_with_native
from odl_caol.ct.projectors.transform import RayTransform
from odl_caol.ct.run.trust import is_trusted, obstacle
from odl_caol.machine.devices import Device
from odl_caol.spaces.elements import Space

BACKENDS = ("auto", "astra_cuda", "astra_cpu", "native")


def available_backends() -> list[str]:
    """Return the back ends that this machine offers."""
    return [name for name in BACKENDS[1:] if name == "native" or name in RAY_TRAFO_IMPLS]


def _gpu(device: Device | None) -> str | None:
    return None if device is None or str(device) == "cpu" else str(device)


def resolve_backend(backend: str, device: Device | None = None) -> str:
    """Return the back end that a name stands for on this machine, and on that PyTorch device."""
    available = available_backends()
    if one_of("backend", backend, BACKENDS) == "auto":
        gpu = "astra_cuda" in available and is_trusted(_gpu(device))
        return "astra_cuda" if gpu else "native"
    cause = None
    if backend not in available:
        cause = "no CUDA GPU answers" if "astra_cpu" in available else "ASTRA is not installed"
    elif backend == "astra_cuda":
        cause = obstacle(_gpu(device))
    if cause:
        raise RuntimeError(f"the backend {backend!r} is not available: {cause}. Use 'native'.")
    return backend


def check_backend(backend: str, device: Device | None = None) -> BackendCheck:
    """Compare a back end with the native one, on noisy data and in a small reconstruction."""
    return compare_with_native(resolve_backend(backend, device), _gpu(device))


def ray_transform(
    space: Space,
    geometry: Any,
    backend: str = "auto",
    *,
    rays_per_cell: int | None = None,
) -> tomo.RayTransform:
    """Return the ray transform as an ODL ``RayTransform``.

    Parameters
    ----------
    space
        A uniform ODL space in any precision and weighting, on NumPy or PyTorch.
    geometry
        A `ScanGeometry`; an ODL parallel or fan-beam geometry, flat or arc; or, for a 3-D space,
        a `VectorGeometry`, ODL's ``ConeBeamGeometry`` (circular or helical, flat or curved) or
        ``Parallel3dAxisGeometry``.
    backend
        ``"auto"`` is ``"astra_cuda"`` where a GPU passes its trials, else ``"native"``. The
        adjoints of ``"native"`` and ``"astra_cpu"`` are exact. That of ``"astra_cuda"``, which has
        not yet run on a GPU, is close to it.
    rays_per_cell
        For ``"native"``. By default as many as it takes to pass no pixel by.

    Returns
    -------
    odl.applications.tomo.RayTransform
        It maps attenuation [x, y] or [x, y, z] to line integrals [view, cell] or [view, cell, row].

    Examples
    --------
    >>> from odl_caol import image_space, scanner_geometry
    >>> operator = ray_transform(image_space(32, 10.0), scanner_geometry(views=4), "native")
    >>> round(float(operator(operator.domain.one()).data[0, 445]))
    320
    """
    geometry = geometry.to_odl() if hasattr(geometry, "to_odl") else geometry
    is_flat = isinstance(geometry, tomo.Geometry) and geometry.ndim == 2
    if not is_flat and not isinstance(
        geometry, tomo.ConeBeamGeometry | tomo.Parallel3dAxisGeometry | ParallelViews
    ):
        raise ValueError(
            "geometry must be a 2-D ODL geometry, a ConeBeamGeometry or a Parallel3dAxisGeometry, "
            f"got {type(geometry).__name__}"
        )
    if (
        not isinstance(space, odl.DiscretizedSpace)
        or space.ndim != geometry.ndim
        or not space.is_uniform
    ):
        raise ValueError(f"space must be a uniform {geometry.ndim}-D ODL space, got {space!r}")
    if backend == "astra_cpu" and not is_flat:
        raise ValueError("the backend 'astra_cpu' has no 3-D projector: use 'native'")
    if space.dtype_identifier not in ("float32", "float64", "complex64", "complex128"):
        raise ValueError(f"space must have single or double precision, got {space.dtype}")
    backend = resolve_backend(backend, space.device)
    if rays_per_cell is not None and backend != "native":
        raise ValueError(f"rays_per_cell applies to the backend 'native', got {backend!r}")
    return RayTransform(space, geometry, backend, rays_per_cell)
