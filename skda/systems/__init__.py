"""Ready-made models."""

from skda.systems._kolmogorov import kolmogorov_flow
from skda.systems._ode import (
    bearing_only,
    double_pendulum,
    double_well,
    fitzhugh_nagumo,
    lorenz63,
    lorenz96,
    sir,
)
from skda.systems._rings import fokker_planck, kuramoto_sivashinsky

__all__ = [
    "bearing_only",
    "double_pendulum",
    "double_well",
    "fitzhugh_nagumo",
    "fokker_planck",
    "kolmogorov_flow",
    "kuramoto_sivashinsky",
    "lorenz63",
    "lorenz96",
    "sir",
]
