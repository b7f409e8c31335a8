"""The parts of Bauer's method, which also make a solver for block banded systems."""

from jmsf.factorization.bauer.cholesky import banded_cholesky
from jmsf.factorization.bauer.inverse import banded_inverse, banded_logdet
from jmsf.factorization.bauer.layouts import from_lapack, to_lapack
from jmsf.factorization.bauer.solver import bauer_rows
from jmsf.factorization.bauer.substitution import (
    banded_solve,
    banded_solve_triangular,
)
from jmsf.factorization.bauer.toeplitz import banded_toeplitz, dense_toeplitz
from jmsf.runtime.fronts import publish, returning_jax

__all__ = [
    "banded_cholesky",
    "banded_inverse",
    "banded_logdet",
    "banded_solve",
    "banded_solve_triangular",
    "banded_toeplitz",
    "bauer_rows",
    "dense_toeplitz",
    "from_lapack",
    "to_lapack",
]

publish(__name__, returning_jax)
