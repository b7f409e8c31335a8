"""Design the product filter and then factorize it, as the paper does.

The product filter is half-band with a fixed zero of order four at -1, so its factor is an
orthogonal lowpass filter with two vanishing moments. Four parameters remain at twelve taps.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jmsf
from jmsf import analysis, design

TAPS = 12
SOLVER = jmsf.Structured([(np.pi, 2)])
DB2 = np.pad([1, 9 / 16, 0, -1 / 16], (0, TAPS - 4))
# Changes of the odd lags that keep P and its second derivative zero at -1.
FREE = scipy.linalg.null_space(np.arange(1.0, TAPS, 2) ** np.array([[0], [2]]))


def family(parameters: jax.Array) -> jax.Array:
    return jnp.asarray(DB2).at[1::2].add(FREE @ parameters)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    loss = design.losses.stopband_energy()
    found = design.optimize_product_filter(family, np.zeros(FREE.shape[1]), loss, SOLVER)
    bank = jmsf.complete(found.factor)
    print(f"stopband energy: db2 {loss('db2'):.3g}, db6 {loss('db6'):.3g}, found {found.loss:.3g}")
    print(f"vanishing moments: {analysis.vanishing_moments(bank)}")


if __name__ == "__main__":
    main()
