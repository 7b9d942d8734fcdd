"""Convolutional analysis operator learning (CAOL) and CT reconstruction for ODL.

The public names are those of ``__init__.pyi``. Each is imported at its first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
