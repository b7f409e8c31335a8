"""Trade flatness for a shorter delay, by gradient descent through a degenerate factorization.

The product filter is half-band with a fixed zero of order four at -1, so its factor is an
orthogonal lowpass filter with two vanishing moments. Two parameters remain at eight taps.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jmsf

TAPS = 8
SOLVER = jmsf.Structured([(np.pi, 2)])
STOPBAND = np.linspace(0.6 * np.pi, np.pi, 64)


def product_filter(free: jax.Array) -> jax.Array:
    """Odd lags 5 and 7 are free. Lags 1 and 3 make P and its second derivative vanish at -1."""
    lags = np.array([5, 7])
    targets = jnp.stack([0.5 - free.sum(), -(lags**2 * free).sum()])
    odd = jnp.concatenate([jnp.linalg.solve(jnp.array([[1.0, 1], [1, 9]]), targets), free])
    return jnp.zeros(TAPS).at[0].set(1).at[1::2].set(odd)


def properties(free: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factor's delay, as its centre of energy in samples, and its mean stopband power."""
    h = jmsf.factorize(product_filter(free), SOLVER).factor
    return (np.arange(TAPS) * h**2).sum(), (abs(jmsf.evaluate(h, STOPBAND)) ** 2).mean()


def loss(free: jax.Array) -> jax.Array:
    delay, stopband = properties(free)
    return delay + 5 * stopband


def descend(free: jax.Array, steps: int) -> jax.Array:
    optimizer = optax.adam(optax.cosine_decay_schedule(2e-4, steps))
    state, slope = optimizer.init(free), jax.jit(jax.grad(loss))
    for _ in range(steps):
        update, state = optimizer.update(slope(free), state)
        free = free + update
    return free


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    start = 0.9 * jnp.array([49, -5]) / 2048  # nine tenths of the way from db2 to db4
    for name, free in (("before", start), ("after", descend(start, 300))):
        delay, stopband = properties(free)
        print(f"{name}: loss {loss(free):.4f}, delay {delay:.3f}, stopband power {stopband:.4f}")


if __name__ == "__main__":
    main()
