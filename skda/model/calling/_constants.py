"""Letting a function mix the state with constants of another dtype, device or library."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# By the place of an array in memory: what it held there, and its converted copy.
Converted = dict[tuple[Any, ...], tuple[Tensor, Tensor]]
_FLOAT_FACTORIES = {torch.zeros, torch.ones, torch.empty, torch.eye, torch.linspace}
_LITERALS = {torch.tensor, torch.as_tensor, Tensor.new_tensor}
_FACTORIES = {*_FLOAT_FACTORIES, *_LITERALS, torch.full, torch.arange}
_FACTORIES_LIKE = {torch.zeros_like, torch.ones_like, torch.empty_like, torch.full_like}
_WRITABLE = {*_FACTORIES, *_FACTORIES_LIKE, torch.diag, Tensor.clone, Tensor.new_zeros}
_WRITING_OPERATORS = {
    f"__{name}__" for name in ("setitem", "iadd", "isub", "imul", "idiv", "itruediv", "ipow")
}


class AdaptedConstants(TorchFunctionMode):
    """Within this mode, operands that disagree are converted. What is written to never is.

    Parameters
    ----------
    like
        The state. Tensors that the function makes get its device and dtype.
    earlier
        The ``converted`` of the call before, so that a constant is converted only once.
    widens
        Convert to the widest dtype of an operation, not the state's, so that no time is rounded.
    own_copies
        Under vmap, give each member a copy of what the function makes, so that it can fill it in.
    """

    def __init__(self, like: Tensor, earlier: Converted, widens: bool, own_copies: bool) -> None:
        super().__init__()
        self._device, self._dtype = like.device, like.dtype
        self._earlier, self._widens = earlier, widens and not like.is_mps
        self._member = like.new_zeros(()) if own_copies else None
        self.converted: Converted = {}
        self.has_written = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES:
            result = self._make(func, args, kwargs)
        elif func is Tensor.__setitem__ and _fills_a_mask(*args):
            self.has_written, result = True, args[0].masked_fill_(*args[1:])  # vmap takes this
        else:
            args, kwargs = self._agreeing(getattr(func, "__name__", ""), args, kwargs)
            result = func(*args, **kwargs)
        if self._member is not None and func in _WRITABLE and result.is_floating_point():
            return result.to(self._device) + self._member.to(result.dtype)
        return result

    def _make(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
        """Call a factory such as ``torch.zeros``, with the state's device and dtype as defaults."""
        data = args[-1] if func in _LITERALS and args else None
        if isinstance(data, Tensor | np.ndarray):  # the result may be a view, to be written to
            return func(*args, **kwargs)
        if self._member is not None and any(isinstance(v, Tensor) for v in operands(data)):
            stacked = self._stacked(data)
            return stacked.to(kwargs.get("dtype") or stacked.dtype)
        if func is Tensor.new_tensor:
            return func(*args, **kwargs)
        kwargs = {"device": self._device, **kwargs}
        numbers = operands(args)
        floats = func in _FLOAT_FACTORIES or any(isinstance(v, float) for v in numbers)
        if floats and not any(isinstance(v, Tensor | complex) for v in numbers):
            kwargs.setdefault("dtype", self._dtype)
        return func(*args, **kwargs)

    def _stacked(self, data: Any) -> Tensor:
        """``torch.tensor`` of entries that differ between members."""
        if isinstance(data, list | tuple):
            return torch.stack([self._stacked(item) for item in data])
        dtype = None if isinstance(data, Tensor) else self._dtype
        return torch.as_tensor(data, dtype=dtype, device=self._device)

    def _agreeing(self, name: str, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The arguments of an operation, converted to one device and dtype if they disagree."""
        writes = name in _WRITING_OPERATORS or (name.endswith("_") and not name.endswith("__"))
        self.has_written |= writes or "out" in kwargs
        arrays = [
            v for v in operands([args, list(kwargs.values())]) if isinstance(v, Tensor | np.ndarray)
        ]
        tensors = [v for v in arrays if isinstance(v, Tensor)]
        dtypes = {v.dtype for v in tensors if v.is_floating_point()}
        agree = len(dtypes) < 2 and len({v.device for v in tensors}) < 2
        agree = agree and not any(map(_blocks_gradients, tensors))
        if (agree and len(tensors) == len(arrays)) or name == "to" or name.endswith("_as"):
            return args, kwargs
        # Indexing may give a view, which is then written to.
        target = kwargs.get("out", args[0] if args and (writes or name == "__getitem__") else None)
        dtype = torch.float64 if self._widens and torch.float64 in dtypes else self._dtype
        device = self._device
        if isinstance(target, Tensor):
            device, dtype = target.device, target.dtype if target.is_floating_point() else dtype

        def convert(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(convert, value))
            if value is target or not isinstance(value, Tensor | np.ndarray):
                return value
            return self._convert(value, device, dtype)

        return convert(args), {key: convert(value) for key, value in kwargs.items()}

    def _convert(self, value: Tensor | np.ndarray, device: Any, dtype: torch.dtype) -> Tensor:
        """One operand. A constant's copy is used again for as long as its numbers stay the same."""
        if isinstance(value, np.ndarray):
            shareable = value.flags.writeable and min(value.strides, default=0) >= 0
            value = torch.from_numpy(value if shareable else value.copy())
        dtype = dtype if value.is_floating_point() else value.dtype
        if (value.device, value.dtype) == (device, dtype) and not _blocks_gradients(value):
            return value
        if torch.compiler.is_compiling() or (value.requires_grad and torch.is_grad_enabled()):
            return value.to(device, dtype)
        try:
            key = (value.data_ptr(), value.shape, value.stride(), value.dtype, device, dtype)
        except RuntimeError:  # it differs between members, so it is no constant
            return value.to(device, dtype)
        entry = self.converted.get(key) or self._earlier.get(key)
        # The owner may have changed it since, in ways that no version counter shows.
        if entry is None or not torch.equal(entry[0], value):
            entry = value.detach().clone(), value.detach().to(device, dtype, copy=True)
        self.converted[key] = entry
        return entry[1]


def _fills_a_mask(target: Tensor, index: Any, value: Any) -> bool:
    """Whether ``target[index] = value`` puts one number wherever a mask is true."""
    is_mask = isinstance(index, Tensor) and index.dtype is torch.bool
    return is_mask and index.shape == target.shape and isinstance(value, int | float)


def _blocks_gradients(value: Tensor) -> bool:
    """Whether autograd would refuse it, as made under ``inference_mode``. It takes a copy."""
    return not torch.compiler.is_compiling() and torch.is_grad_enabled() and value.is_inference()


def operands(value: Any) -> list[Any]:
    """The leaves of nested lists and tuples."""
    if type(value) not in (list, tuple):
        return [value]
    return [leaf for item in value for leaf in operands(item)]
