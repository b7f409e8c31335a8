"""Rational spectra: discrete Riccati and Lyapunov equations, and the innovations model."""

from jmsf.runtime.fronts import publish, returning_jax
from jmsf.statespace.innovations import InnovationsModel, factorize, from_arma
from jmsf.statespace.lyapunov import solve_discrete_lyapunov
from jmsf.statespace.solve import RiccatiSolution, riccati, solve_discrete_are

__all__ = [
    "InnovationsModel",
    "RiccatiSolution",
    "factorize",
    "from_arma",
    "riccati",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
]

publish(__name__, returning_jax)
