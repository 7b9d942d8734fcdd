"""``odl-caol doctor``."""

import itertools
import platform
from importlib import metadata
from typing import Annotated

import typer

import odl_caol

PACKAGES = ("odl_caol", "odl", "astra-toolbox", "numpy", "scipy", "numba", "torch", "dask")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _gpu_name() -> str:
    import astra

    from odl_caol.ct.run.trust import has_own_kernels

    return (
        astra.get_gpu_info() if has_own_kernels() else "none: a stand-in replaces ASTRA's kernels"
    )


def _verdict(backend: str) -> tuple[bool, str]:
    if backend not in odl_caol.available_backends():
        try:
            odl_caol.resolve_backend(backend)
        except RuntimeError as error:
            return True, str(error)
    try:
        check = odl_caol.check_backend(backend)
    except Exception as error:  # ASTRA raises plain Exceptions
        return False, f"FAILED: {error}"
    return check.passed, (
        f"{'ok' if check.passed else 'FAILED'}: projection {check.projection:.2%}, "
        f"back projection of noise {check.back_projection:.0%} and reconstruction "
        f"{check.reconstruction:.2%} from native; adjoint mismatch {check.adjoint:.1e}"
    )


def _device_verdict() -> tuple[str | None, bool, str]:
    """Return the GPU that ``--device auto`` tries, whether all is well, and a line on it."""
    from odl_caol.ct.run import placement, trust

    if (device := placement.candidate("auto", "auto")) is None:
        return None, True, "none: PyTorch and ASTRA do not both see a GPU"
    if reason := trust.objection(device):
        return device, False, f"FAILED: {device}: {reason}"
    return device, True, f"ok: {device} reconstructs small scans of each kind as the CPU does"


def _benchmark(places: dict[str, tuple[str, str | None]]) -> None:
    from odl_caol.ct.run.trials import SIZES, VIEWS, race

    typer.echo(f"\nSeconds and relative error, from {VIEWS} views")
    typer.echo(f"{'':<24}" + "".join(f"{name:>22}" for name in places))
    for (kind, (_, size)), is_fbp in itertools.product(SIZES.items(), (True, False)):
        outcomes = [race(kind, size, is_fbp, *place) for place in places.values()]
        label = f"{kind} of {size}, {'FBP' if is_fbp else 'filters'}"
        cells = [f"{one.seconds:>12.3f} s {one.error:>7.2%}" for one in outcomes]
        typer.echo(f"{label:<24}{''.join(cells)}")


def doctor(
    benchmark: Annotated[
        bool, typer.Option("--benchmark", help="Also time the CPU and the GPU on a few scans.")
    ] = False,
) -> None:
    """Report versions and threads, and check each projector and the GPU against the CPU."""
    typer.echo(
        f"{'python':<14}{platform.python_version()} on {platform.system()} {platform.machine()}"
    )
    for package in PACKAGES:
        typer.echo(f"{package:<14}{_version(package)}")
    typer.echo(f"{'threads':<14}{odl_caol.thread_count()} (set ODL_CAOL_THREADS to change)")
    typer.echo(f"{'filters':<14}{', '.join(odl_caol.shipped_bank_names())}")
    verdicts = {backend: _verdict(backend) for backend in ("native", "astra_cpu", "astra_cuda")}
    device, passed, line = _device_verdict()
    verdicts["device"] = passed, line
    for name, (_, text) in verdicts.items():
        typer.echo(f"{name:<14}{text}")
    auto = odl_caol.Settings().resolved()
    typer.echo(f"{'auto':<14}{auto.backend}" + (f" on {auto.device}" if auto.device else ""))
    places: dict[str, tuple[str, str | None]] = {"native": ("native", None)}
    if "astra_cuda" in odl_caol.available_backends():
        typer.echo(f"{'gpu':<14}{_gpu_name()}")
        typer.echo("The CUDA path was developed without a GPU: trust it as far as this check goes.")
        places |= {"astra_cuda": ("astra_cuda", None)} if verdicts["astra_cuda"][0] else {}
        places |= {f"all on {device}": ("astra_cuda", device)} if device and passed else {}
    if benchmark:
        _benchmark(places)
    if not all(passed for passed, _ in verdicts.values()):
        raise typer.Exit(1)
