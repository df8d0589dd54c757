"""Data assimilation with score-based, Kalman and particle filters."""

from skda import metrics, systems
from skda._warnings import FilterWarning
from skda.data._samples import as_samples
from skda.filters._ensemble_kalman import EnsembleKalmanFilter
from skda.filters._ensemble_score import EnsembleScoreFilter
from skda.filters._kalman import KalmanFilter
from skda.model._dynamics import SDE, Map
from skda.model._functions import batched, black_box
from skda.model._initial import Gaussian
from skda.model._noise import SpatialCovariance
from skda.model._sensors import Sensor, Stations
from skda.model._state_space import StateSpaceModel

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "EnsembleKalmanFilter",
    "EnsembleScoreFilter",
    "FilterWarning",
    "Gaussian",
    "KalmanFilter",
    "Map",
    "Sensor",
    "SpatialCovariance",
    "StateSpaceModel",
    "Stations",
    "as_samples",
    "batched",
    "black_box",
    "metrics",
    "systems",
]
