"""A back end compared with the native one, on noisy data and in a small reconstruction."""

from dataclasses import dataclass

import numpy as np

from odl_caol.ct.geometry.cone import cone_for
from odl_caol.ct.geometry.grids import Grid, ZGrid
from odl_caol.ct.geometry.scanner import SCANNERS, scanner_geometry
from odl_caol.ct.projectors.transform import RayTransform
from odl_caol.functionals.least_squares import WeightedLeastSquares
from odl_caol.solvers.bpegm import Block, bpegm
from odl_caol.spaces.elements import Element, element_of, real_inner

# Pixels seven cells wide: there a back projector that skips data shows it most.
SIZE, PIXEL_SIZE, VIEWS = 64, 4.0, 15
CONE_SIZE, NOISE, STEPS = 28, 0.05, 20


@dataclass(frozen=True)
class BackendCheck:
    """A back end's worst relative errors over flat, arc, parallel and cone-beam test scans.

    Attributes
    ----------
    projection
        Of a smooth image, against the native projector.
    back_projection
        Of white noise, against the native back projector.
    adjoint
        Of ``<A x, y> = <x, A* y>``.
    reconstruction
        Of 20 steps of least squares on noisy data, against the native projector's image.
    """

    projection: float
    back_projection: float
    adjoint: float
    reconstruction: float = 0.0

    @property
    def passed(self) -> bool:
        """Whether all lie within what differing models of a pixel explain."""
        return (
            self.projection < 0.02
            and self.back_projection < 0.6
            and self.adjoint < 0.1
            and self.reconstruction < 0.25
        )


def _least_squares(operator: RayTransform, data: Element) -> Element:
    fit, x = WeightedLeastSquares(operator, data), operator.domain.zero()
    bound = abs(fit.diagonal_majorizer().data)
    bpegm(Block(x, fit, majorizer=bound, extrapolation="nesterov"), STEPS, cost=False)
    return x


def compare_with_native(backend: str, device: str | None = None) -> BackendCheck:
    """Return the errors of a back end that this machine offers."""
    rng, errors = np.random.default_rng(0), []
    scans = [(Grid((SIZE, SIZE), PIXEL_SIZE), scanner_geometry(one, VIEWS)) for one in SCANNERS]
    if backend != "astra_cpu":  # volumes take other kernels, and other axes
        grid = Grid((CONE_SIZE, CONE_SIZE), 8.0, ZGrid(40, 6.0))
        scans.append((grid, cone_for((CONE_SIZE,) * 3, 8.0, 6.0, VIEWS)))
    for grid, scanner in scans:
        space, geometry = grid.space(device), scanner.to_odl()
        x, y, z = (*space.meshgrid, 20)[:3]
        squares = (x - 40) ** 2 / 1500 + (y + 25) ** 2 / 4000 + (z - 20) ** 2 / 2000
        image = element_of(space, np.exp(-squares))
        native, other = (RayTransform(space, geometry, name) for name in ("native", backend))
        sinogram, projected = native(image), other(image)
        noise = element_of(native.range, rng.standard_normal(native.range.shape))
        noisy = sinogram + NOISE * float(sinogram.data.max()) * noise
        pairs = [
            (projected, sinogram),
            (other.adjoint(noise), native.adjoint(noise)),
            (_least_squares(other, noisy), _least_squares(native, noisy)),
        ]
        forward, backward, solved = (float(a.dist(b) / b.norm()) for a, b in pairs)
        ratio = real_inner(image, other.adjoint(noisy)) / real_inner(projected, noisy)
        errors.append([forward, backward, abs(ratio - 1), solved])
    return BackendCheck(*np.max(errors, axis=0).tolist())
