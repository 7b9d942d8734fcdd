"""What the first images of several scans show: which of them go together, and how."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.sparse.csgraph
from numpy.typing import NDArray

from odl_caol.kernels.arrays import Array, to_numpy
from odl_caol.kernels.sweeps import smoothed
from odl_caol.learning.channels import responses_of, sparsifying_rotation

TAPS = 3  # the neighbouring scans that a filter spans
BLUR = np.array([1, 4, 6, 4, 1]) / 16  # of one pixel, since each scan has finer streaks of its own
SAME_OBJECT = 0.6  # the least correlation of two images' edges
INSIDE = 0.1  # of an image's largest values
SAMPLED_PIXELS = 20_000


def edges_of(images: Sequence[Array]) -> NDArray:
    """Return, an image a row, a sample of the steps between the pixels of some blurred images."""
    blurred = (smoothed(smoothed(one, BLUR, 0), BLUR, 1) for one in images)
    return np.vstack([responses_of(one[None]) for one in blurred])


def likeness_of(edges: NDArray) -> NDArray:
    """Return the correlation of each two rows of ``edges``."""
    units = edges / (np.linalg.norm(edges, axis=1, keepdims=True) + 1e-300)
    return units @ units.T


def groups_of(likeness: NDArray) -> list[list[int]]:
    """Return the scans that show one object, directly or by way of others, the most first."""
    count, labels = scipy.sparse.csgraph.connected_components(likeness > SAME_OBJECT)
    groups = [np.flatnonzero(labels == label).tolist() for label in range(count)]
    return sorted(groups, key=len, reverse=True)


def gains_of(images: Sequence[Array]) -> NDArray:
    """Return how many times the first image's values each has, in most of the object."""
    flat = [one.reshape(-1) for one in images]
    samples = [to_numpy(one[:: len(one) // SAMPLED_PIXELS + 1]).astype(float) for one in flat]
    ratios = [1.0]
    for before, after in itertools.pairwise(map(abs, samples)):
        both = (before > INSIDE * before.max()) & (after > INSIDE * after.max())
        ratios.append(float(np.median(after[both] / before[both])) if both.any() else 1.0)
    return np.cumprod(ratios)


@dataclass(frozen=True, eq=False)
class ChannelFilters:
    """Orthogonal ``filters`` across neighbouring scans, for images over their ``gains``.

    The first is a low-pass one. ``responses`` are the sizes of the others' over its own.
    """

    gains: NDArray
    filters: NDArray
    responses: NDArray

    @classmethod
    def differences(cls, gains: NDArray) -> "ChannelFilters":
        """Return the mean, the first difference and the second, which have not yet responded.

        Images that were solved apart teach no better ones, since streaks outweigh their changes.
        """
        taps = min(len(gains), TAPS)
        return cls(gains, scipy.fft.dct(np.eye(taps), axis=0, norm="ortho"), np.zeros(taps - 1))

    @classmethod
    def learned(cls, images: Sequence[Array], gains: NDArray) -> "ChannelFilters":
        """Return those that CAOL learns from the edges of some ``images``."""
        edges, taps = edges_of(images) / gains[:, None], min(len(images), TAPS)
        patches = np.hstack([edges[first : first + taps] for first in range(len(edges) - taps + 1)])
        filters = sparsifying_rotation(patches)
        sizes = np.linalg.norm(filters @ patches, axis=1)
        return cls(gains, filters, sizes[1:] / (sizes[0] or 1))

    @property
    def places(self) -> int:
        """How many runs of neighbouring scans there are."""
        return len(self.gains) - len(self.filters) + 1

    @property
    def rows(self) -> NDArray:
        """Each high-pass filter at each of its `places` in turn, as a row for all images."""
        margins = [(first, self.places - 1 - first) for first in range(self.places)]
        rows = [np.pad(one, margin) for one in self.filters[1:] for margin in margins]
        return np.array(rows) / self.gains
