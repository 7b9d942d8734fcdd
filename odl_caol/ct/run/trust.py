"""Whether a GPU is to be trusted. A device of None stands for ASTRA on the host's arrays."""

import itertools
import subprocess
import sys
import warnings
from functools import cache

from odl_caol.ct.projectors.check import compare_with_native
from odl_caol.ct.run.trials import SIZES, trial
from odl_caol.machine.devices import device_name
from odl_caol.machine.forks import is_inherited

ALLOWED_DIFFERENCE = 0.05  # between the errors of a trial, as a share of them
PROBE_SECONDS = 120
STARTS_CUDA = "odl.applications.tomo.backends.astra_cuda"  # as it is imported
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


def has_own_kernels() -> bool:
    """Return whether ASTRA's GPU calls are its own, and not a stand-in such as the tests use."""
    import astra.experimental

    return getattr(astra.experimental.direct_FP3D, "__module__", None) == "astra.experimental"


@cache
def _crash_of_first_call(device: str | None) -> str | None:
    """Make a first GPU call in another process: without a usable context it kills its caller."""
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


def obstacle(device: str | None) -> str | None:
    """Return why this process cannot call the GPU at all."""
    if is_inherited(STARTS_CUDA):
        return "this process was forked after CUDA had started, so start workers with 'spawn'"
    try:
        name = device and device_name(device)
    except RuntimeError as error:  # PyTorch counts a GPU under any driver
        return f"PyTorch cannot start it: {str(error).rstrip('. ')}"
    return _crash_of_first_call(name) if has_own_kernels() else None


@cache
def _failed_trial(device: str | None) -> str | None:
    try:
        if not compare_with_native("astra_cuda", device).passed:
            return "its projector disagrees with 'native'"
        for (kind, (size, _)), is_fbp in itertools.product(SIZES.items(), (True, False)):
            cpu = trial(kind, size, is_fbp).error
            gpu = trial(kind, size, is_fbp, "astra_cuda", device).error
            if not abs(gpu / cpu - 1) < ALLOWED_DIFFERENCE:
                return f"a small {kind} has an error of {gpu:.1%} there, and {cpu:.1%} on the CPU"
    except Exception as error:  # ASTRA raises plain Exceptions
        return str(error).rstrip(". ")
    return None


def objection(device: str | None) -> str | None:
    """Return an `obstacle`, or else how the GPU differs from the CPU on small scans."""
    return obstacle(device) or _failed_trial(device and device_name(device))


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def is_trusted(device: str | None, instead: str = "using 'native' on the CPU") -> bool:
    """Return whether there is no `objection`, and warn of any with what happens ``instead``."""
    if reason := objection(device):
        name = device or "astra_cuda"
        _warn_once(f"{name} is not used, since {reason}; {instead}. Run 'odl-caol doctor'.")
    return reason is None
