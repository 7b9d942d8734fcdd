"""Which back ends a machine offers, and the choice among them."""

import subprocess
import sys
import warnings
from functools import cache

import odl
from odl.applications import tomo
from odl.applications.tomo.operators.ray_trafo import RAY_TRAFO_IMPLS

from odl_caol._checks import one_of
from odl_caol._devices import Device, device_name
from odl_caol._spaces import Space
from odl_caol.ct.geometry.odl_views import ParallelViews
from odl_caol.ct.geometry.scanner import ScanGeometry
from odl_caol.ct.projectors.check import BackendCheck, compare_with_native
from odl_caol.ct.projectors.transform import RayTransform

BACKENDS = ("auto", "astra_cuda", "astra_cpu", "native")
PROBE_SECONDS = 120
_PROBE = """
import sys, astra, astra.experimental, numpy
if len(sys.argv) > 1:
    astra.set_gpu_index(int(sys.argv[1]))
scan = astra.create_proj_geom("parallel3d", 1, 1, 1, 4, [0.0])
projector = astra.create_projector("cuda3d", scan, astra.create_vol_geom(4, 4, 1))
volume, view = numpy.ones((1, 4, 4), "f"), numpy.zeros((1, 1, 4), "f")
astra.experimental.direct_FP3D(projector, volume, view)
astra.experimental.direct_BP3D(projector, volume, view)
"""


def available_backends() -> list[str]:
    """Return the back ends that this machine offers."""
    return [name for name in BACKENDS[1:] if name == "native" or name in RAY_TRAFO_IMPLS]


def has_own_kernels() -> bool:
    """Return whether ASTRA's GPU calls are its own, and not a stand-in such as the tests use."""
    import astra.experimental

    return getattr(astra.experimental.direct_FP3D, "__module__", None) == "astra.experimental"


@cache
def _crash_of_gpu_call(device: str | None) -> str | None:
    """Make a first GPU call in another process: without a usable context it kills its caller."""
    if not has_own_kernels():
        return None
    command = [sys.executable, "-P", "-c", _PROBE, *(device or "").split(":")[1:]]
    try:
        probe = subprocess.run(command, capture_output=True, timeout=PROBE_SECONDS, check=False)
    except (subprocess.TimeoutExpired, OSError) as error:
        return f"a trial call did not run to its end ({type(error).__name__})"
    if probe.returncode == 0:
        return None
    lines = (probe.stdout + probe.stderr).decode(errors="replace").splitlines()
    cause = next((f" ({line.strip()})" for line in lines if "error" in line.lower()), "")
    return f"a trial call ended its process with the status {probe.returncode}{cause}"


@cache
def _gpu_answers(device: str | None) -> bool:
    try:
        passed = check_backend("astra_cuda", device).passed
        problem = None if passed else "it disagrees with 'native'"
    except Exception as error:  # ASTRA raises plain Exceptions
        problem = str(error)
    if problem:
        warnings.warn(f"using 'native', since astra_cuda does not work: {problem}", stacklevel=2)
    return problem is None


def _gpu(device: Device | None) -> str | None:
    return None if device is None or str(device) == "cpu" else device_name(device)


def resolve_backend(backend: str, device: Device | None = None) -> str:
    """Return the back end that a name stands for on this machine, and on that PyTorch device."""
    available = available_backends()
    if one_of("backend", backend, BACKENDS) == "auto":
        gpu = "astra_cuda" in available and _gpu_answers(_gpu(device))
        return "astra_cuda" if gpu else "native"
    cause = None
    if backend not in available:
        cause = "no CUDA GPU answers" if "astra_cpu" in available else "ASTRA is not installed"
    elif backend == "astra_cuda":
        cause = _crash_of_gpu_call(_gpu(device))
    if cause:
        raise RuntimeError(f"the backend {backend!r} is not available: {cause}. Use 'native'.")
    return backend


def check_backend(backend: str, device: Device | None = None) -> BackendCheck:
    """Compare a back end with the native one, on noisy data and in a small reconstruction."""
    return compare_with_native(resolve_backend(backend, device), _gpu(device))


def ray_transform(
    space: Space,
    geometry: ScanGeometry | tomo.Geometry,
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
        ``"auto"`` is ``"astra_cuda"`` where a GPU answers, else ``"native"``. The adjoints of
        ``"native"`` and ``"astra_cpu"`` are exact. That of ``"astra_cuda"``, which has not yet
        run on a GPU, is close to it.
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
    geometry = geometry.to_odl() if isinstance(geometry, ScanGeometry) else geometry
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
