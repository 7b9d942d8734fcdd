"""What a GPU would see of a run on PyTorch's CPU device: operations, waits and transfers."""

from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

FETCHES = {"numpy", "tolist", "__array__", "__repr__", "__format__"}
WAITS = {"_local_scalar_dense", "nonzero", "equal", "is_nonzero", "masked_select"}
UPLOADS = {"asarray", "as_tensor", "tensor"}
FACTORIES = {"empty", "zeros", "ones", "full", "arange", *UPLOADS}


@dataclass
class Counts:
    operations: int = 0
    convolutions: int = 0
    waits: int = 0
    fetched: list = field(default_factory=list)  # the sizes of what left the device
    uploads: int = 0


class Calls(TorchFunctionMode):
    """Notes the calls of PyTorch's functions that would fail if the tensors lay on a GPU."""

    def __init__(self):
        super().__init__()
        self.counts, self.misplaced = Counts(), []

    def __torch_function__(self, function, _, arguments=(), options=None):
        name, options = function.__name__, options or {}
        if name == "__get__":
            return function(*arguments)
        takes_array = any(isinstance(one, np.ndarray) for one in arguments)
        if name in FETCHES and arguments[0].numel():
            self.counts.waits += 1
            self.counts.fetched.append(arguments[0].numel())
        self.counts.uploads += takes_array
        is_homeless = name in FACTORIES and options.get("device") is None
        is_homeless = is_homeless and np.ndim(arguments[0]) + (name not in UPLOADS) > 0
        if name == "__array__" or is_homeless or (takes_array and name not in UPLOADS):
            self.misplaced.append(name)
        return function(*arguments, **options)


class _Operations(TorchDispatchMode):
    def __init__(self, calls):
        super().__init__()
        self.calls = calls

    def __torch_dispatch__(self, operation, _, arguments=(), options=None):
        name, counts = operation.overloadpacket.__name__, self.calls.counts
        counts.operations += 1  # views too, which launch nothing
        counts.convolutions += "convolution" in name
        counts.waits += name in WAITS
        with torch._C.DisableTorchFunction():
            return operation(*arguments, **options or {})


class Watch(ExitStack):
    """``step`` is a callback for `reconstruct`, and ``between`` has what lay between steps."""

    def __enter__(self):
        super().__enter__()
        self.calls, self._periods = self.enter_context(Calls()), []
        self.enter_context(_Operations(self.calls))
        return self

    def step(self, _):
        self._periods.append(self.calls.counts)
        self.calls.counts = Counts()

    @property
    def between(self):
        return self._periods[1:]
