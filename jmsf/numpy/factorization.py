"""`jmsf.factorization`, with NumPy arrays out."""

from jmsf.factorization import *
from jmsf.factorization import __all__
from jmsf.numpy.front import publish_for_numpy

publish_for_numpy(__name__)
