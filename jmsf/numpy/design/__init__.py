"""`jmsf.design`, with NumPy arrays out."""

from jmsf.design import *
from jmsf.design import __all__
from jmsf.frontends.wrappers import publish_for_numpy

# isort: off
del losses  # which has its own form here
from jmsf.numpy.design import losses

publish_for_numpy(__name__, classes=("HalfBand", "Lattice", "Lifting", "Postfactor"))
