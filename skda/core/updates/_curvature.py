"""What a function's tangent misses of its mean over a Gaussian."""

from torch import Tensor

from skda.core._differences import Bounds
from skda.core._jacobian import BatchFunction
from skda.core._matrices import covariance_factor, sigma_points, stack_rows


def mean_bend(
    function: BatchFunction, mean: Tensor, root: Tensor, jacobian: Tensor, bounds: Bounds
) -> Tensor:
    """``E f(x) - f(mean)`` for ``x = mean + z @ root``. Without bounds it is exact for a cubic."""
    centre = mean.unsqueeze(-2)
    # The points must follow the covariance alone, or the likelihood would jump as a root turns.
    factor = covariance_factor(root.mT @ root)[0]
    points = centre + sigma_points(mean.shape[-1], mean) @ factor.mT
    points = points if bounds is None else points.clamp(*bounds)
    values = function(stack_rows(centre, points))
    # Points that a bound holds back must not push the mean away from it, step after step.
    along = (points - centre).mean(-2, keepdim=True) @ jacobian.mT
    return (values[..., 1:, :] - values[..., :1, :] - along).mean(-2)
