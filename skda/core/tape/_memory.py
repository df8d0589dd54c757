"""A fixed place for every tensor of a tape, which torch and NumPy both see."""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_ALIGNMENT = 64  # in bytes, as in torch's own tensors: a library may round by it


class Place(NamedTuple):
    dtype: torch.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    start: int

    @property
    def addresses(self) -> np.ndarray:
        found = np.array(self.start)
        for n, stride in zip(self.shape, self.strides, strict=True):
            found = found[..., None] + stride * np.arange(n)
        return found


@lru_cache(maxsize=1024)
def span(shape: tuple[int, ...], strides: tuple[int, ...]) -> int:
    """How many elements lie between a tensor's first and its last."""
    return (
        0 if 0 in shape else 1 + sum((n - 1) * step for n, step in zip(shape, strides, strict=True))
    )


class Memory:
    """One block for each dtype, which starts with a zero. Views are made once all is placed."""

    def __init__(self) -> None:
        self._sizes: dict[torch.dtype, int] = defaultdict(lambda: _ALIGNMENT)
        self._free: dict[tuple[torch.dtype, int], list[int]] = defaultdict(list)
        self._blocks: dict[torch.dtype, tuple[Tensor, np.ndarray]] = {}

    def reserve(self, like: Tensor) -> Place:
        """One that was released, if any fits."""
        if free := self._free[like.dtype, span(like.shape, like.stride())]:
            return Place(like.dtype, tuple(like.shape), like.stride(), free.pop())
        return self.reserve_new(like)

    def reserve_new(self, like: Tensor) -> Place:
        dtype, length = like.dtype, span(like.shape, like.stride())
        start, unit = self._sizes[dtype], _ALIGNMENT // dtype.itemsize
        self._sizes[dtype] += -(-length // unit) * unit
        return Place(dtype, tuple(like.shape), like.stride(), start)

    def release(self, place: Place) -> None:
        self._free[place.dtype, span(place.shape, place.strides)].append(place.start)

    def block(self, dtype: torch.dtype) -> tuple[Tensor, np.ndarray]:
        if dtype not in self._blocks:
            tensor = torch.zeros(self._sizes[dtype], dtype=dtype, device="cpu")
            self._blocks[dtype] = tensor, tensor.numpy()
        return self._blocks[dtype]

    def tensor(self, place: Place) -> Tensor:
        return self.block(place.dtype)[0].as_strided(*place[1:])

    def array(self, place: Place) -> np.ndarray:
        block = self.block(place.dtype)[1]
        strides = [block.itemsize * step for step in place.strides]
        return np.ndarray(place.shape, block.dtype, block, block.itemsize * place.start, strides)
