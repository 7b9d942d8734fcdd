"""``odl-caol doctor``."""

import platform
from importlib import metadata

import typer

import odl_caol

PACKAGES = ("odl_caol", "odl", "astra-toolbox", "numpy", "scipy", "numba", "torch", "dask")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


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


def doctor() -> None:
    """Report versions and threads, and check each projector against the native one."""
    typer.echo(
        f"{'python':<14}{platform.python_version()} on {platform.system()} {platform.machine()}"
    )
    for package in PACKAGES:
        typer.echo(f"{package:<14}{_version(package)}")
    typer.echo(f"{'threads':<14}{odl_caol.thread_count()} (set ODL_CAOL_THREADS to change)")
    typer.echo(f"{'filters':<14}{', '.join(odl_caol.shipped_bank_names())}")
    verdicts = {backend: _verdict(backend) for backend in ("native", "astra_cpu", "astra_cuda")}
    for backend, (_, text) in verdicts.items():
        typer.echo(f"{backend:<14}{text}")
    typer.echo(f"{'auto':<14}{odl_caol.resolve_backend('auto')}")
    if "astra_cuda" in odl_caol.available_backends():
        typer.echo("The CUDA path was developed without a GPU: trust it as far as this check goes.")
    if not all(passed for passed, _ in verdicts.values()):
        raise typer.Exit(1)
