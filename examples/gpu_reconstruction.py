"""Reconstruct with ASTRA's CUDA projector, and keep the images on the GPU if PyTorch can.

Without a GPU it falls back to the CPU. The CUDA path has not yet run on a GPU: run
``odl-caol doctor`` first.
"""

import importlib.util

from _common import report, requested_size

import odl_caol

size = requested_size()
backend, device = odl_caol.resolve_backend("auto"), None
if backend == "astra_cuda" and importlib.util.find_spec("torch"):
    import torch

    device = "cuda:0" if torch.cuda.is_available() else None
print(f"projector {backend}, images on {device or 'the CPU'}")

phantom = odl_caol.random_phantom(2 * size)
# For your own data: scan = odl_caol.load_scan("scan.toml")
scan = odl_caol.simulate_scan(
    phantom, 200 / size, odl_caol.scanner_geometry(views=size // 3), size=size
)
result = odl_caol.reconstruct(scan, backend=backend, device=device)
odl_caol.save_reconstruction("gpu_image.tif", result)
report(
    odl_caol.match_grid(phantom, (size, size)),
    odl_caol.reconstruct(scan, "fbp").image,
    result.image,
)
