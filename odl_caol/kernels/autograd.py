"""Maps that PyTorch cannot trace, joined to its graph by their known derivatives."""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from odl_caol.kernels.arrays import Array, is_tensor

Map = Callable[[Array], Array]


def is_tracked(values: Any) -> bool:
    """Return whether autograd expects a derivative by ``values``."""
    return is_tensor(values) and values.requires_grad and sys.modules["torch"].is_grad_enabled()


@cache
def _node() -> Any:
    import torch

    class Node(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, x: Array, function: Map, backward: Callable) -> Array:
            context.save_for_backward(x)
            context.rule = backward
            return function(x.detach())

        @staticmethod
        def backward(context: Any, change: Array) -> tuple[Array, None, None]:
            return context.rule(*context.saved_tensors, change), None, None

    return Node


def with_derivative(function: Map, backward: Callable[[Array, Array], Array], x: Array) -> Array:
    """Return ``function(x)``, where ``backward(x, change)`` applies its Jacobian's transpose."""
    return _node().apply(x, function, backward) if is_tracked(x) else function(x)


def _transposed(forward: Map, transpose: Map, _: Array, change: Array) -> Array:
    return linear_map(transpose, forward, change.contiguous())


def linear_map(forward: Map, transpose: Map, x: Array) -> Array:
    """Return ``forward(x)``, with derivatives of any order."""
    return with_derivative(forward, partial(_transposed, forward, transpose), x)
