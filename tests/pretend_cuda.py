"""Makes a CPU build of PyTorch pretend to have cuda:0, and refuse what CUDA would refuse."""

import contextlib
import functools
import importlib

import numpy as np
import torch
from torch.utils._pytree import tree_leaves, tree_map

GPU, FREE_BYTES = torch.device("cuda", 0), 8e9
CREATORS = "empty", "zeros", "ones", "full", "arange", "eye", "linspace", "rand", "randn"
CONVERTERS = "asarray", "as_tensor", "tensor"
IMITATORS = "empty_like", "zeros_like", "ones_like", "full_like"
undisguised = torch._C.DisableTorchFunctionSubclass
real_to = torch.Tensor.to


def _is_gpu(device):
    return device is not None and torch.device(device).type == "cuda"


def on_gpu(value):
    return value.as_subclass(CudaTensor) if type(value) is torch.Tensor else value


def on_host(value):
    """Return the tensor behind the disguise, without a copy."""
    with undisguised():
        return value.as_subclass(torch.Tensor) if isinstance(value, CudaTensor) else value


def _lies_on_host(value):
    return (type(value) is torch.Tensor or isinstance(value, np.ndarray)) and value.ndim > 0


def _operands(name, arguments, options):
    """Return what must lie on one device. Indices may lie on the host, and a copy may cross."""
    if name == "__setitem__":
        indices = tree_leaves([arguments[1]])
        is_scatter = any(isinstance(one, torch.Tensor | np.ndarray) for one in indices)
        return [arguments[0], arguments[2]] if is_scatter else []
    if name == "__getitem__":
        return arguments[:1]
    return [] if name == "copy_" else tree_leaves((arguments, options))


class CudaTensor(torch.Tensor):
    device, is_cuda, is_cpu = GPU, True, False

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        return self.cpu().numpy(force=True)

    def __array__(self, *_, **__):
        return self.numpy()

    def cpu(self):
        return on_host(self).clone()

    def __reduce_ex__(self, protocol):
        return on_gpu, (on_host(self),)

    def __dlpack__(self, **_):
        return on_host(self).__dlpack__()

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if any(map(_lies_on_host, _operands(name, args, kwargs))):
            raise RuntimeError(f"{name}: expected all tensors on one device, found cuda:0 and cpu")
        with undisguised():
            result = function(*args, **kwargs)
            if name in ("copy_", "__setitem__") or isinstance(result, torch.Size):
                return result
            if isinstance(result, tuple) and type(result) is not tuple:
                return type(result)([on_gpu(one) for one in result])
            return tree_map(on_gpu, result)


def _to(tensor, *arguments, **options):
    arguments, was_there = list(arguments), isinstance(tensor, CudaTensor)
    goes_there = was_there
    if arguments and isinstance(arguments[0], torch.Tensor):
        arguments[:1] = arguments[0].device, arguments[0].dtype
    if arguments and isinstance(arguments[0], str | torch.device):
        goes_there, arguments[0] = _is_gpu(arguments[0]), "cpu"
    if options.get("device") is not None:
        goes_there, options["device"] = _is_gpu(options["device"]), "cpu"
    with undisguised():
        result = real_to(tensor, *arguments, **options)
        if goes_there != was_there:
            result = result.clone()
        return on_gpu(result) if goes_there else on_host(result)


def _with_device(factory):
    name = factory.__name__

    @functools.wraps(factory)
    def make(*arguments, device=None, **options):
        was_there = name not in CREATORS and any(isinstance(a, CudaTensor) for a in arguments[:1])
        goes_there = was_there if device is None else _is_gpu(device)
        result = factory(*tree_map(on_host, arguments), **options)
        if name in CONVERTERS and goes_there != was_there:
            if options.get("copy") is False:
                raise ValueError("can't alias memory into another device")
            result = result.clone()
        return on_gpu(result) if goes_there else result

    return make


def install(patch):
    patch.setattr(torch.Tensor, "to", _to)
    patch.setattr(torch.Tensor, "cuda", lambda tensor, *_: _to(tensor, GPU))
    compatible = importlib.import_module("array_api_compat.torch")
    factories = [(torch, compatible, name) for name in CREATORS + CONVERTERS + IMITATORS]
    factories += [(torch.fft, compatible.fft, name) for name in ("fftfreq", "rfftfreq")]
    for module, alias, name in factories:
        factory = getattr(module, name)
        patch.setattr(module, name, _with_device(factory))
        if getattr(alias, name, None) is factory:
            patch.setattr(alias, name, getattr(module, name))
    answers = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "device": contextlib.nullcontext(),
        "mem_get_info": (FREE_BYTES, FREE_BYTES),
        "memory_reserved": 0,
        "memory_allocated": 0,
        "synchronize": None,
    }
    for name, answer in answers.items():
        patch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    # ODL has listed the devices, and taken its constructor, when it was imported.
    backend = importlib.import_module("odl.backends.arrays.pytorch_tensors").pytorch_array_backend
    patch.setitem(vars(backend), "available_devices", ["cpu", str(GPU)])
    patch.setitem(vars(backend), "array_constructor", compatible.asarray)
