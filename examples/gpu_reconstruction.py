"""Reconstruct on a GPU if PyTorch and ASTRA both see one, and otherwise on the CPU.

The CUDA path has not yet run on a GPU: run ``odl-caol doctor`` first.
"""

from _common import report, requested_size

import odl_caol

size = requested_size()
phantom = odl_caol.random_phantom(2 * size)
# For your own data: scan = odl_caol.load_scan("scan.toml")
scan = odl_caol.simulate_scan(
    phantom, 200 / size, odl_caol.scanner_geometry(views=size // 3), size=size
)
result = odl_caol.reconstruct(scan)  # device="cuda:1" would name a GPU
print(f"projector {result.settings['backend']}, on {result.settings.get('device', 'the CPU')}")
odl_caol.save_reconstruction("gpu_image.tif", result)
report(
    odl_caol.match_grid(phantom, (size, size)),
    odl_caol.reconstruct(scan, "fbp").image,
    result.image,
)
