"""A drawing of a scanner: the source's path, the panel and the volume."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]]) / 2
MOST_VIEWS = 2000


def draw_scanner(
    axis: Any, vectors: NDArray, shape: tuple[int, int], reach: float | None, box: NDArray | None
) -> None:
    """Draw twelve numbers a view on a 3-D ``axis``, to scale.

    The panel, of ``shape`` cells and rows, is the first view's. Parallel rays are drawn from
    ``reach`` mm away. ``box`` holds the volume's two ends along x, y and z.
    """
    first, centre, across, down = np.nan_to_num(vectors).reshape(-1, 4, 3).swapaxes(0, 1)
    sides = np.array([shape[0] * across[0], shape[1] * down[0]])
    if reach:
        ways = reach * first / np.linalg.norm(first, axis=1, keepdims=True)
        first, centre = centre - ways, centre + ways
    panel = centre[0] + CORNERS @ sides
    label = "where the rays come from" if reach else "source"
    axis.plot(*first[:: -(-len(first) // MOST_VIEWS)].T, ".", markersize=3, label=label)
    axis.plot(*panel.T, label="panel of the first view")
    axis.plot(*panel[:1].T, "o", color="C1", label="its first cell and row")
    for corner in panel[:4]:
        start = corner + first[0] - centre[0] if reach else first[0]
        axis.plot(*np.transpose([start, corner]), color="0.7", linewidth=0.6)
    if box is not None:
        pairs = itertools.combinations(itertools.product(*box), 2)
        edges = [[*pair, [np.nan] * 3] for pair in pairs if np.not_equal(*pair).sum() == 1]
        axis.plot(*np.concatenate(edges).T, color="C2", label="volume")
    axis.set(title="The geometry, in mm", xlabel="x", ylabel="y", zlabel="z")
    axis.set_aspect("equal", adjustable="datalim")
    axis.locator_params(nbins=4)
    axis.legend(loc="upper left", fontsize="small")
