"""What the examples share: test images, an operator that ODL lacks, and the report."""

import argparse

import numpy as np
import odl
import skimage.data

import odl_caol


def requested_size() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("--size", type=int, default=128, help="the image's size in pixels")
    return parser.parse_args().size


def picture(size: int, seed: int = 0) -> np.ndarray:
    """Return a generated image with values in [0, 1]."""
    image = odl_caol.random_phantom(size, seed).astype(float)
    return image / image.max()


def camera() -> np.ndarray:
    """Return scikit-image's photograph at 128 x 128, with values in [0, 1]."""
    return odl_caol.match_grid(skimage.data.camera() / 255, (128, 128))


class SampledFourier(odl.Operator):
    """The unitary DFT followed by a mask, or the adjoint of that."""

    def __init__(self, mask: np.ndarray, backwards: bool = False) -> None:
        super().__init__(odl.cn(mask.shape), odl.cn(mask.shape), linear=True)
        self.mask, self.backwards = mask, backwards

    def _call(self, x: odl.core.space.base_tensors.Tensor) -> np.ndarray:
        if self.backwards:
            return np.fft.ifft2(self.mask * x.data, norm="ortho")
        return self.mask * np.fft.fft2(x.data, norm="ortho")

    @property
    def adjoint(self) -> "SampledFourier":
        return SampledFourier(self.mask, not self.backwards)


def report(truth: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    peak = np.abs(truth).max() ** 2
    first, last = (10 * np.log10(peak / np.mean(np.abs(x - truth) ** 2)) for x in (before, after))
    print(f"PSNR {first:.1f} dB before, {last:.1f} dB after")
