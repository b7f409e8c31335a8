"""All of `jmsf`, with NumPy arrays out, and double precision without JAX's x64 mode.

Example:
    >>> import jmsf.numpy as jmsf
    >>> jmsf.factorize([5, 2]).factor.round(12)
    array([2., 1.])
"""

from jmsf import *
from jmsf import __all__, __version__
from jmsf.frontends.wrappers import publish_for_numpy

# isort: off
del analysis, design, io, plot, statespace, Coefficients  # which have their own forms here
from jmsf.numpy import analysis, design, factorization, io, plot, statespace
from jmsf.transforms.coefficients import CoefficientList as Coefficients

publish_for_numpy(__name__, classes=("FilterBank", "Prefilter"))
