"""Matrix spectral factorization. The building blocks of Bauer's method are public here."""

from jmsf.execution.fronts import publish, returning_jax
from jmsf.factorization.solvers.bauer import bauer_rows
from jmsf.factorization.solvers.cholesky import banded_cholesky
from jmsf.factorization.solvers.toeplitz import banded_toeplitz, dense_toeplitz

__all__ = ["banded_cholesky", "banded_toeplitz", "bauer_rows", "dense_toeplitz"]

publish(__name__, returning_jax)
