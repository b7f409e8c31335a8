"""Fit a vector moving average by its exact Gaussian likelihood, with Optax.

The covariance of a recording is the block Toeplitz matrix of the model's product filter. Its banded
Cholesky factor gives the likelihood in time that is linear in the recording's length.
"""

import jax
import numpy as np
import optax

import jmsf
from jmsf.factorization import (
    banded_cholesky,
    banded_logdet,
    banded_solve_triangular,
    banded_toeplitz,
)

jax.config.update("jax_enable_x64", True)

TRUE = np.array([[[1, 0], [0.5, 0.8]], [[0.6, -0.3], [0.2, 0.4]], [[0.2, 0.1], [-0.1, 0.3]]])
LENGTH = 5000

# x_t = sum_k C_k e_{t-k}, for white noise e.
noise = np.random.default_rng(0).normal(size=(LENGTH + len(TRUE), 2))
recording = sum(np.roll(noise, lag, axis=0) @ C.T for lag, C in enumerate(TRUE))[len(TRUE) :]


def loss(H: jax.Array) -> jax.Array:
    """The negative log-likelihood for each sample, up to a constant."""
    L = banded_cholesky(banded_toeplitz(jmsf.product_filter(H), LENGTH))
    innovations = banded_solve_triangular(L, recording.ravel())
    return (banded_logdet(L) + innovations @ innovations) / (2 * LENGTH)


@jax.jit
def step(H: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    change, state = optimizer.update(jax.grad(loss)(H), state)
    return optax.apply_updates(H, change), state


optimizer = optax.adam(0.02)
H = np.array([np.eye(2), np.zeros((2, 2)), np.zeros((2, 2))])
state = optimizer.init(H)
for _ in range(300):
    H, state = step(H, state)

# The likelihood sees only H H*, so compare that product's minimum-phase factor with the truth.
fitted = jmsf.factorize(jmsf.product_filter(H)).factor
print(f"loss {loss(fitted):.4f}, and {loss(TRUE):.4f} for the true model")
print(f"largest error in a coefficient {abs(fitted - TRUE).max():.3f}")
