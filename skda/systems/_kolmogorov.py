"""Two-dimensional turbulence under a sinusoidal force, solved pseudo-spectrally."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.nn.functional import avg_pool2d

from skda.model._declarations import Map, batched
from skda.model._sensors import Sensor
from skda.model._state_space import StateSpaceModel

_FORCING_WAVENUMBER = 4
_COURANT, _TOP_SPEED = 0.5, 5.0
_N_FIRST_STATES = 256


def kolmogorov_flow(
    size: int = 64,
    *,
    reynolds: Any = 100.0,
    forcing: Any = 1.0,
    drag: Any = 0.1,
    dt: float = 0.2,
    blocks: int = 8,
    sensor_std: float = 0.1,
    sensors: Any = None,
    initial: Any = None,
) -> StateSpaceModel:
    """Incompressible flow on a periodic square of side 2 pi, starting at ``t0=0``.

    ``du/dt = -u . grad u - grad p + laplacian(u) / reynolds - drag u + (forcing sin 4y, 0)``

    The state is the velocity over ``("component", "y", "x")``. Each step first projects it onto the
    divergence-free fields that the two-thirds rule resolves.

    Parameters
    ----------
    size : int, default=64
    reynolds, forcing, drag : float or frozen scipy distribution
    dt : float, default=0.2
        The time between states. The solver takes shorter steps, stable up to speeds of about 7.
    blocks, sensor_std
        The default sensor ``"coarse"`` averages each component over ``blocks`` by ``blocks`` boxes.
    sensors : dict or Sensor, optional
    initial : optional
        By default an ensemble of smooth random flows, which settle in about 5 time units.

    Examples
    --------
    >>> import skda
    >>> data = skda.systems.kolmogorov_flow(16, blocks=4).simulate([0.2], random_state=0)
    >>> data["truth"].shape, data["coarse"].shape
    ((1, 2, 16, 16), (1, 2, 4, 4))
    """
    if not isinstance(size, int | np.integer) or size < 16 or size % 2:
        raise ValueError(f"size={size!r} is not valid. Use an even number of at least 16.")
    if sensors is None and (blocks < 1 or size % blocks):
        raise ValueError(f"blocks={blocks!r} does not divide size={size}. Choose one that does.")
    if sensors is None:
        sensors = {"coarse": Sensor(batched(_BlockAverage(size // blocks)), sensor_std)}
    return StateSpaceModel(
        Map(batched(_Solver(dt)), dt=dt),
        sensors,
        _random_flows(size) if initial is None else initial,
        params={"reynolds": reynolds, "forcing": forcing, "drag": drag},
        t0=0.0,
        periodic=True,
    )


class _BlockAverage:
    def __init__(self, width: int) -> None:
        self.width = width

    def __call__(self, velocity: Tensor, p: Mapping[str, Tensor]) -> Tensor:
        return avg_pool2d(velocity, self.width)


class _Solver:
    """Heun's third-order rule on the vorticity, with viscosity and drag integrated exactly."""

    def __init__(self, dt: float) -> None:
        self.dt = dt

    def __call__(self, velocity: Tensor, p: Mapping[str, Tensor]) -> Tensor:
        size = velocity.shape[-1]
        reynolds, forcing, drag = (
            p[name][:, None, None] for name in ("reynolds", "forcing", "drag")
        )
        kx, ky, kept = _wavenumbers(size, velocity)
        squared = kx**2 + ky**2
        to_velocity = _to_velocity(kx, ky)
        # The curl of the advection needs only the products uv and v^2 - u^2 (Basdevant 1983).
        from_products = (kept * torch.stack([kx**2 - ky**2, kx * ky])).to(to_velocity.dtype)
        y = torch.arange(size, device=velocity.device).to(velocity)[:, None] * (2 * math.pi / size)
        curl = -_FORCING_WAVENUMBER * torch.cos(_FORCING_WAVENUMBER * y).expand(size, size)
        force = forcing * kept * torch.fft.rfft2(curl)
        drift = velocity.mean((2, 3), keepdim=True)

        def flow(vorticity: Tensor, elapsed: float) -> Tensor:
            fields = torch.fft.irfft2(to_velocity * vorticity[:, None], (size, size))
            return fields.add_(drift * torch.exp(-elapsed * drag[:, None]))

        def tendency(vorticity: Tensor, elapsed: float) -> Tensor:
            u, v = flow(vorticity, elapsed).unbind(1)
            products = torch.fft.rfft2(torch.stack([u * v, (v * v).addcmul_(u, u, value=-1)], 1))
            return force.addcmul(from_products[0], products[:, 0]).addcmul_(
                from_products[1], products[:, 1]
            )

        spectrum = torch.fft.rfft2(velocity)
        vorticity = kept * 1j * (kx * spectrum[:, 1] - ky * spectrum[:, 0])
        n_steps = math.ceil(self.dt * _TOP_SPEED * size / (2 * math.pi * _COURANT))
        h = self.dt / n_steps
        third = torch.exp(-(squared / reynolds + drag) * (h / 3)).to(vorticity.dtype)
        for step in range(n_steps):
            first = tendency(vorticity, step * h) * third
            vorticity = vorticity * third
            second = tendency(vorticity.add(first, alpha=h / 3), (step + 1 / 3) * h)
            last = tendency(vorticity.add(second, alpha=2 * h / 3).mul_(third), (step + 2 / 3) * h)
            vorticity = (
                vorticity.add(first, alpha=h / 4)
                .mul_(third)
                .add_(last, alpha=3 * h / 4)
                .mul_(third)
            )
        return flow(vorticity, self.dt)


def _wavenumbers(size: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """kx and ky over the half plane of ``rfft2``, and the mask of the two-thirds rule."""
    along_x = torch.fft.rfftfreq(size, 1 / size, device=like.device).to(like)
    along_y = torch.fft.fftfreq(size, 1 / size, device=like.device).to(like)
    ky, kx = torch.meshgrid(along_y, along_x, indexing="ij")
    return kx, ky, (3 * torch.maximum(kx, ky.abs()) < size).to(like)


def _to_velocity(kx: Tensor, ky: Tensor) -> Tensor:
    """``i (ky, -kx) / |k|^2``, which takes the vorticity's spectrum to the velocity's."""
    return 1j * torch.stack([ky, -kx]) / (kx**2 + ky**2).clamp(min=1)


def _random_flows(size: int) -> xr.DataArray:
    """An ensemble of smooth divergence-free flows, of unit variance."""
    count = max(min(_N_FIRST_STATES, 2**22 // size**2), 2)
    white = torch.from_numpy(np.random.default_rng(0).standard_normal((count, 1, size, size)))
    kx, ky, _ = _wavenumbers(size, white)
    shape = (kx**2 + ky**2).sqrt() * torch.exp(-(kx**2 + ky**2) / 12)
    flows = torch.fft.irfft2(_to_velocity(kx, ky) * shape * torch.fft.rfft2(white), (size, size))
    axis = 2 * np.pi * np.arange(size) / size
    coords = {"component": ["u", "v"], "y": axis, "x": axis}
    return xr.DataArray((flows / flows.std()).numpy(), coords, ("member", "component", "y", "x"))
