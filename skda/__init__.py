"""Data assimilation with score-based, Kalman and particle filters."""

import importlib
from types import ModuleType

from skda import metrics, systems, testing
from skda._comparison import compare
from skda._load import load
from skda._warnings import FilterWarning
from skda.base._filter import Filter, JointFilter
from skda.base._gradient import log_likelihood
from skda.base._protocol import Method, Traits
from skda.data._samples import as_samples
from skda.diffusion._prior import TrajectoryPrior
from skda.diffusion._sda import ScoreBasedDA, SelfOrganizingSDA
from skda.ensemble._custom import CustomFilter
from skda.ensemble._direct import DirectFilter
from skda.ensemble._kalman import AugmentedEnKF, EnsembleKalmanFilter
from skda.ensemble._neural import NeuralScoreFilter
from skda.ensemble._score import EnsembleScoreFilter
from skda.ensemble._united import UnitedFilter
from skda.fitting._maximum_likelihood import MaximumLikelihood
from skda.fitting._posterior import ParameterPosterior
from skda.kalman._filter import KalmanFilter
from skda.linalg._likelihood import Update
from skda.model._declarations import SDE, Covariate, Map, SpatialCovariance, batched, black_box
from skda.model._initial import Gaussian
from skda.model._priors import RandomWalk
from skda.model._sensors import Sensor, Stations
from skda.model._state_space import StateSpaceModel
from skda.particle._auxiliary import AuxiliaryParticleFilter
from skda.particle._bootstrap import BootstrapParticleFilter
from skda.particle._rao_blackwell import RaoBlackwellizedParticleFilter
from skda.particle._regularized import NestedParticleFilter, RegularizedParticleFilter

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
    "JointFilter",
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
    "testing",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # on first use, since it loads matplotlib
        return importlib.import_module("skda.plot")
    raise AttributeError(f"module 'skda' has no attribute {name!r}")
