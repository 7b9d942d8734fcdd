"""Average pooling."""

import math
from functools import partial

import numpy as np
import odl
from array_api_compat import array_namespace

from odl_caol.checking.values import whole
from odl_caol.kernels.arrays import Array
from odl_caol.spaces.elements import ArrayOperator, Space


def pool(image: Array, size: int) -> Array:
    """Return the means of blocks with ``size`` samples an axis."""
    blocks = image.reshape([n for length in image.shape for n in (length // size, size)])
    return array_namespace(image).mean(blocks, axis=tuple(range(1, blocks.ndim, 2)))


def pool_transpose(pooled: Array, size: int) -> Array:
    """Apply the transpose of `pool`."""
    for axis in range(pooled.ndim):
        pooled = array_namespace(pooled).repeat(pooled, size, axis=axis) / size
    return pooled


class AveragePooling(ArrayOperator):
    """The paper's P: the mean of each block with ``size`` samples an axis.

    A discretized space maps to a coarser grid on the same domain.

    Examples
    --------
    >>> AveragePooling(odl.rn(4), 2)([1, 3, 5, 9]).data.tolist()
    [2.0, 7.0]
    """

    def __init__(self, space: Space, size: int) -> None:
        if math.gcd(whole("size", size), *space.shape) != size:
            raise ValueError(f"the pooling size {size} does not divide the shape {space.shape}")
        shape = tuple((np.array(space.shape) // size).tolist())
        kind = {"dtype": space.dtype_identifier, "impl": space.impl, "device": space.device}
        if isinstance(space, odl.DiscretizedSpace):
            pooled = odl.uniform_discr(space.min_pt, space.max_pt, shape, **kind)
        else:
            pooled = odl.tensor_space(shape, **kind)
        super().__init__(
            space, pooled, partial(pool, size=size), partial(pool_transpose, size=size)
        )
