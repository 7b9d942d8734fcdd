"""The result of a reconstruction."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from odl_caol.ct.data.findings import Finding
from odl_caol.ct.geometry.grids import Grid
from odl_caol.ct.geometry.odl_frame import OdlFrame
from odl_caol.feedback.display import Figure, Shown
from odl_caol.filters.bank import FilterBank
from odl_caol.solvers.bpegm import History
from odl_caol.spaces.elements import Element, element_of


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(Shown):
    """The result of `reconstruct`. ``numpy.asarray`` gives its image.

    Attributes
    ----------
    image
        The picture in 1/mm, or ``(slices, rows, columns)`` for a stack. If a stack was streamed to
        ``out``, this is a read-only memory map.
    pixel_size
        In mm.
    settings
        The version, the settings, and under ``"parameters"`` those that the data gave (a list for
        a stack), as plain JSON values. ``"findings"`` holds a line for each defect of the scan.
    history
        The last run of BPEG-M on the last slice that was computed.
    filters
        The bank that ``preset="best"`` has adapted to the scan, if that did better than its own.
    frame
        That of the scan.
    findings
        Each defect of the scan, with its kind, severity, message and values.
    """

    image: NDArray
    pixel_size: float
    settings: dict[str, Any]
    history: History
    filters: FilterBank | None = None
    frame: OdlFrame | None = None
    findings: tuple[Finding, ...] = ()

    @property
    def element(self) -> Element:
        """The image in the domain of a scan `Scan.from_odl`; any other slice in `image_space`."""
        shape = self.image.shape[-2:]
        if self.frame is not None:
            grid = replace(self.frame.grid, shape=shape, pixel_size=self.pixel_size)
            return self.frame.element(self.image, grid)
        if self.image.ndim != 2:
            raise AttributeError("a volume has an element only if its scan is from Scan.from_odl")
        grid = Grid(shape, self.pixel_size, center=tuple(self.settings.get("center", (0.0, 0.0))))
        return element_of(grid.space(), grid.to_odl(self.image[None]).copy())

    def figure(self) -> Figure:
        """Return a figure of the image, or of three cuts through a volume."""
        from odl_caol.drawing.plots import plot_image

        return plot_image(self.image, self.settings.get("slice_spacing", 0) / self.pixel_size)

    def __repr__(self) -> str:
        size = f"{' x '.join(map(str, self.image.shape))} pixels of {self.pixel_size:.4g} mm"
        method, findings = self.settings.get("method"), len(self.settings.get("findings", []))
        return f"Reconstruction({size}{f', by {method}' * bool(method)}, {findings} findings)"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        return np.array(self.image, dtype=dtype, copy=copy)
