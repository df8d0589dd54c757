"""Smoothing white noise over the places of a grid, each variable and level by itself."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from skda.linalg._tapers import Patches, take_rows
from skda.space._geometry import Geometry
from skda.space._neighbourhoods import Neighbours, Reach, lattice, patch_rows
from skda.space._radii import EXACT_UP_TO

_KEPT_PAIRS = 30_000_000
_ENTRIES_AT_ONCE = 2_000_000
# On a large grid, noise is first gathered into boxes, so many to the shortest kernel's reach.
_BOXES_PER_REACH = 8


class NoiseKernels:
    """Smooths white noise by a sum of Gaspari-Cohn kernels of the given reaches.

    The result is ``s_i sum_k sum_j c_ki taper_k(d_ij) w_j``. Each c gives one kernel unit variance,
    so that all count alike, and s does so for their sum.
    """

    def __init__(self, geometry: Geometry, reaches: Sequence[float]) -> None:
        like, metric = geometry.like, geometry.horizontal.metric
        used, place = np.unique(geometry.place, return_inverse=True)
        layer = np.unique(geometry.layer, return_inverse=True)[1]
        self._like, self._metric, self._reaches = like, metric, sorted(reaches)
        self._nodes = self._sources = geometry.horizontal.positions[:, used]
        source, self._n_layers = place, int(layer.max()) + 1
        if len(used) > EXACT_UP_TO:
            boxes = lattice(metric, self._nodes, min(reaches) / _BOXES_PER_REACH)
            if 2 * len(boxes.corners) < len(used):
                self._sources, source = boxes.nodes[:, boxes.corners].mean(2), boxes.box[place]
        reach = Reach((metric,), (max(reaches),))
        self._neighbours = Neighbours(reach, self._sources, like)
        self._rows = patch_rows(reach, self._nodes)
        self._kept = list[tuple[Patches, list[Tensor]]]()
        self._from, self._to = (
            torch.from_numpy(index * self._n_layers + layer).to(like.device)
            for index in (source, place)
        )
        counts = torch.bincount(self._from, minlength=self._sources.shape[1] * self._n_layers)
        self._shares = counts[self._from].to(like).rsqrt()
        self._scales = self._normalized((counts > 0).view(-1, self._n_layers).to(like))

    def __call__(self, white: Tensor) -> Tensor:
        """Smooth standard normal fields, ``(n, size)``."""
        n_sources, n_nodes, n = self._sources.shape[1], self._nodes.shape[1], len(white)
        sources = white.new_zeros(n_sources * self._n_layers, n)
        sources = sources.index_add_(0, self._from, (white * self._shares).T).view(n_sources, -1)
        smooth = white.new_zeros(n_nodes, self._n_layers, n)
        for patches, kernels in self._kernels():
            step = max(_ENTRIES_AT_ONCE // (patches.sources.shape[1] * sources.shape[1]), 1)
            for part in (slice(k, k + step) for k in range(0, len(patches.nodes), step)):
                nodes, nearby = patches.nodes[part], take_rows(sources, patches.sources[part])
                terms = (
                    (kernel[part] @ nearby).unflatten(2, (-1, n)) * scale[nodes, :, None]
                    for kernel, scale in zip(kernels, self._scales, strict=True)
                )
                smooth[nodes] = sum(terms)
        return smooth.flatten(0, 1).index_select(0, self._to).T.contiguous()

    def _kernels(self) -> Iterator[tuple[Patches, list[Tensor]]]:
        """Patches of places with each kernel's weights. They are kept only while they are few."""
        if self._kept:
            yield from self._kept
            return
        found, n_pairs = list[tuple[Patches, list[Tensor]]](), 0
        nodes, sources = torch.from_numpy(self._nodes), torch.from_numpy(self._sources)
        for patches in self._neighbours.patches(self._nodes, self._rows):
            kernels = [patches.weights]
            for reach in self._reaches[:-1]:
                ends = (
                    nodes[:, patches.nodes.cpu(), None],
                    sources[:, patches.sources.cpu()[:, None]],
                )
                taper = Reach((self._metric,), (reach,)).taper(*ends)
                kernels.append(taper.to(self._like) * (patches.weights > 0))
            n_pairs += len(kernels) * patches.weights.numel()
            found = [*found, (patches, kernels)] if n_pairs <= _KEPT_PAIRS else []
            yield patches, kernels
        self._kept = found

    def _normalized(self, present: Tensor) -> Tensor:
        """The factors ``s c``, ``(kernels, places, layers)``, given which sources are present."""
        scales = present.new_zeros(len(self._reaches), self._nodes.shape[1], self._n_layers)
        for patches, kernels in self._kernels():
            stacked, nearby = torch.stack(kernels), take_rows(present, patches.sources)
            products = (stacked[:, None] * stacked) @ nearby
            own = products.diagonal(0, 0, 1).movedim(-1, 0).rsqrt().nan_to_num(0, 0)
            total = (own[:, None] * own * products).sum((0, 1))
            scales[:, patches.nodes] = own * total.rsqrt().nan_to_num(0, 0)
        return scales
