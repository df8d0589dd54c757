"""dynamax's filter on many series in a file. Prints seconds and the last levels' sum.

It takes no gaps, so the sensor's matrix is zero there.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

jax.config.update("jax_enable_x64", True)


@jax.jit
@jax.vmap
def filtered(y):
    step, noise = jnp.array([[1.0, 1], [0, 1]]), jnp.diag(jnp.array([1, 0.01]))
    sensor = jnp.isfinite(y)[:, None, None] * jnp.array([[1.0, 0]])
    params = make_lgssm_params(jnp.zeros(2), jnp.eye(2), step, noise, sensor, jnp.eye(1))
    return lgssm_filter(params, jnp.nan_to_num(y)[:, None])


y, laps = jnp.array(np.load(sys.argv[1])["y"].T), []
for _ in range(1 + int(sys.argv[2])):  # the first compiles
    start = time.perf_counter()
    result = jax.block_until_ready(filtered(y))
    laps.append(time.perf_counter() - start)
print(min(laps[1:]), result.filtered_means[:, -1, 0].sum())
