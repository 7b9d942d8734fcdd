"""Generated phantoms, for trying the package without any data."""

import numpy as np
from numpy.typing import NDArray

from odl_caol.checking.values import whole
from odl_caol.ct.units import HU


def random_phantom(size: int = 256, seed: int | None = 0) -> NDArray:
    """Return a chest-like picture of random ellipses, in 1/mm."""
    rng = np.random.default_rng(seed)
    axis = (np.arange(whole("size", size)) + 0.5) / size * 2 - 1
    plane = axis - 1j * axis[:, None]
    image = np.zeros((size, size))

    def paint(centre: complex, width: float, height: float, value: float, turn: float = 0) -> None:
        local = (plane - centre) * np.exp(-1j * turn)
        image[(local.real / width) ** 2 + (local.imag / height) ** 2 <= 1] = value

    width, height = rng.uniform(0.8, 0.9), rng.uniform(0.58, 0.68)
    paint(0, width, height, 930)
    paint(0, width - 0.06, height - 0.06, 1040)
    for side in (-1, 1):
        lung = side * 0.43 * width
        paint(lung, 0.27 * width, 0.6 * height, 280, side * rng.uniform(0, 0.3))
        for _ in range(10):
            spot = lung + 0.18 * width * rng.uniform(-1, 1) + 0.4j * height * rng.uniform(-1, 1)
            paint(spot, rng.uniform(0.008, 0.04), rng.uniform(0.008, 0.02), 1050, rng.uniform(0, 3))
    paint(rng.uniform(0, 0.1) + 0.1j, 0.2, 0.16, 1100, rng.uniform(0, 3))
    for angle in np.linspace(0, 2 * np.pi, 14, endpoint=False) + rng.uniform(0, 0.4):
        rib = 0.82 * width * np.cos(angle) + 0.78j * height * np.sin(angle)
        paint(rib, 0.022, rng.uniform(0.04, 0.07), 1700, angle)
    paint(-0.55j * height, 0.1, 0.09, 1700)
    paint(-0.55j * height, 0.08, 0.07, 1250)
    return (image * HU).astype(np.float32)
