"""Data assimilation with score-based, Kalman and particle filters."""

import importlib
from types import ModuleType

from skda import metrics, systems
from skda._comparison import compare
from skda._load import load
from skda._warnings import FilterWarning
from skda.core._beliefs import Update
from skda.estimator._filter import Filter
from skda.estimator._gradient import log_likelihood
from skda.filters._augmented import AugmentedEnKF
from skda.filters._custom import CustomFilter
from skda.filters._direct import DirectFilter
from skda.filters._ensemble_kalman import EnsembleKalmanFilter
from skda.filters._ensemble_score import EnsembleScoreFilter
from skda.filters._kalman import KalmanFilter
from skda.filters._neural import NeuralScoreFilter
from skda.filters._particle import AuxiliaryParticleFilter, BootstrapParticleFilter
from skda.filters._rao_blackwell import RaoBlackwellizedParticleFilter
from skda.filters._regularized import NestedParticleFilter, RegularizedParticleFilter
from skda.filters._united import UnitedFilter
from skda.fitting._maximum_likelihood import MaximumLikelihood
from skda.fitting._posterior import ParameterPosterior
from skda.labels.reading._samples import as_samples
from skda.methods._method import Method, Traits
from skda.model._covariance import SpatialCovariance
from skda.model._covariate import Covariate
from skda.model._dynamics import SDE, Map
from skda.model._functions import batched, black_box
from skda.model._initial import Gaussian
from skda.model._priors import RandomWalk
from skda.model._sensors import Sensor, Stations
from skda.model._state_space import StateSpaceModel
from skda.smoothers._prior import TrajectoryPrior
from skda.smoothers._sda import ScoreBasedDA, SelfOrganizingSDA

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "AugmentedEnKF",
    "AuxiliaryParticleFilter",
    "BootstrapParticleFilter",
    "Covariate",
    "CustomFilter",
    "DirectFilter",
    "EnsembleKalmanFilter",
    "EnsembleScoreFilter",
    "Filter",
    "FilterWarning",
    "Gaussian",
    "KalmanFilter",
    "Map",
    "MaximumLikelihood",
    "Method",
    "NestedParticleFilter",
    "NeuralScoreFilter",
    "ParameterPosterior",
    "RandomWalk",
    "RaoBlackwellizedParticleFilter",
    "RegularizedParticleFilter",
    "ScoreBasedDA",
    "SelfOrganizingSDA",
    "Sensor",
    "SpatialCovariance",
    "StateSpaceModel",
    "Stations",
    "Traits",
    "TrajectoryPrior",
    "UnitedFilter",
    "Update",
    "as_samples",
    "batched",
    "black_box",
    "compare",
    "load",
    "log_likelihood",
    "metrics",
    "systems",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # on first use, since it loads matplotlib
        return importlib.import_module("skda.plot")
    raise AttributeError(f"module 'skda' has no attribute {name!r}")
