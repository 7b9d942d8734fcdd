"""Convolutional analysis operator learning (CAOL) and CT reconstruction for ODL.

Images are attenuation in 1/mm, lengths are mm, and angles are radians. Each name is imported at
its first use.

| To | Use |
|---|---|
| Reconstruct a scan | `open_scan`, `load_scan`, `reconstruct`, `Settings`, `save_reconstruction` |
| Know its cost first | `plan_reconstruction` |
| Describe arrays in memory | `Scan`, `ScanGeometry`, `ConeGeometry`, `VectorGeometry` |
| Check a scan or an image | `inspect_scan`, `Corrections`, `held_out_error`, `compare` |
| Learn filters | `load_images`, `load_volumes`, `learn_filters`, `train_for_scan` |
| Keep filters | `FilterBank`, `save_filters`, `load_filters` |
| Simulate | `simulate_scan`, `scanner_geometry`, `ScannerFlaws`, `random_phantom`, `add_lesions` |
| Build an ODL problem | `ray_transform`, `ConvolutionalRegularizer`, `WeightedLeastSquares` |
| Solve one | `recover`, `bpegm`, `Block` |
"""

import lazy_loader

from odl_caol import _forks  # noqa: F401  (it must know of a fork from the start)

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
