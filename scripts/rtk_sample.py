"""Have RTK make the helix of tests/samples. It runs in the peers' environment: see the Makefile."""

import sys
from pathlib import Path

import itk
import numpy as np
from itk import RTK

# In RTK's frame: the density, the centre and the half axes.
ELLIPSOIDS = [(0.02, (0, 0, 0), (40, 30, 35)), (0.02, (18, 10, -8), (9, 9, 9))]
VIEWS, TURNS, FEED, CELLS, ROWS, PITCH = 72, 3, 36.0, 40, 14, 6.25

folder, kind = Path(sys.argv[1]), itk.Image[itk.F, 3]
geometry = RTK.ThreeDCircularProjectionGeometry.New()
for view in range(VIEWS):
    angle, height = 360 * TURNS * view / VIEWS, FEED * TURNS * (view / (VIEWS - 1) - 0.5)
    geometry.AddProjection(250.0, 500.0, angle, 6.0, height, 0.0, 3.0, 0.0, height)
views = itk.image_from_array(np.zeros((VIEWS, ROWS, CELLS), np.float32))
views.SetSpacing([PITCH, PITCH, 1.0])
views.SetOrigin([-PITCH * CELLS / 2, -PITCH * (ROWS - 1) / 2, 0.0])
for density, centre, axes in ELLIPSOIDS:
    views = RTK.ray_ellipsoid_intersection_image_filter(
        views, geometry=geometry, density=density, center=centre, axis=axes
    )
itk.imwrite(views, str(folder / "rtk_helix.mha"), compression=True)
RTK.write_geometry(geometry, str(folder / "rtk_helix.xml"))
