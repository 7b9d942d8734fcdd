"""Parallel projections by the Fourier slice theorem, on FINUFFT, and their exact transpose."""

import math
import threading
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from odl_caol.kernels.runtime import in_blocks, thread_count
from odl_caol.machine.forks import is_inherited

TOLERANCE, UPSAMPLING = 1e-3, 1.25
HIGHEST = 1.0  # cycles a pixel, where linear interpolation has its first zero


class FourierViews:
    """The band-limited views ``(angles, count)`` of an image [x, y] around the origin.

    Sample i lies at ``first + i * step`` pixels along ``(cos, sin)``. Pixels are interpolated
    linearly across the rays, as `RayTracer` does, or else the samples are, as in FBP.
    """

    def __init__(
        self,
        angles: NDArray,
        samples: tuple[float, float, int],
        shape: tuple[int, ...],
        interpolates_pixels: bool = True,
        highest: float = HIGHEST,
    ) -> None:
        import finufft

        first, step, self._count = float(samples[0]), float(samples[1]), samples[2]
        self._lock = threading.Lock()
        # So long a period keeps the image's repeats off the samples.
        reach = math.hypot(*shape) / 2 + max(abs(first), abs(first + step * self._count)) + 8
        self._length = scipy.fft.next_fast_len(max(math.ceil(reach / step), self._count), real=True)
        frequencies = scipy.fft.rfftfreq(self._length, step).astype(np.float32)
        frequencies = frequencies[frequencies <= highest]
        ways = np.array([np.cos(angles), np.sin(angles)])
        shifts = first - (np.array(shape) // 2 - (np.array(shape) - 1) / 2) @ ways
        widths = abs(ways).max(axis=0)[:, None].astype("f4") if interpolates_pixels else step
        gains = np.sinc(frequencies * widths) ** 2 / np.float32(step)
        # The large part of the phase is the same in all views, and needs double precision.
        shared = np.exp(2j * math.pi * first * np.arange(len(frequencies)) / (self._length * step))
        phases = np.outer((2 * math.pi * (shifts - first)).astype("f4"), frequencies)
        self._factors = gains * np.cos(phases) + np.complex64(1j) * (gains * np.sin(phases))
        self._factors *= shared.astype(np.complex64)
        twice = 2 - (2 * np.arange(len(frequencies)) % self._length == 0)
        self._shares = (twice / self._length).astype(np.float32)
        options: dict[str, Any] = {
            "eps": TOLERANCE,
            "upsampfac": UPSAMPLING,
            # Its OpenMP would wait for the threads that it had before a fork.
            "nthreads": 1 if is_inherited("finufft") else thread_count(),
        }
        self._plan = finufft.Plan(
            2, tuple(shape), isign=-1, dtype="complex64", showwarn=0, **options
        )
        self._plan.setpts(
            *(np.outer(2 * math.pi * way.astype("f4"), frequencies).ravel() for way in ways)
        )

    def project(self, image: NDArray) -> NDArray:
        """Return the line integrals, in pixels."""
        with self._lock:
            spectra = self._plan.execute(np.ascontiguousarray(image, np.complex64))
        spectra = spectra.reshape(self._factors.shape)
        views = np.empty((len(spectra), self._count), np.float32)

        def fill(some: slice) -> None:
            whole = scipy.fft.irfft(spectra[some] * self._factors[some], self._length)
            views[some] = whole[:, : self._count]

        in_blocks(fill, len(views), len(views) * self._length)
        return views

    def back_project(self, views: NDArray) -> NDArray:
        """Apply the transpose of `project`."""
        spectra = np.empty_like(self._factors)

        def fill(some: slice) -> None:
            whole = scipy.fft.rfft(views[some].astype("f4", copy=False), self._length)
            spectra[some] = (
                whole[:, : len(self._shares)] * self._shares * self._factors[some].conj()
            )

        in_blocks(fill, len(views), len(views) * self._length)
        with self._lock:
            return np.ascontiguousarray(self._plan.execute_adjoint(spectra.ravel()).real)
