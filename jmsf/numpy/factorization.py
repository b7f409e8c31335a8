"""`jmsf.factorization`, with NumPy arrays out."""

from jmsf.factorization import *
from jmsf.factorization import __all__
from jmsf.frontends.wrappers import publish_for_numpy

publish_for_numpy(__name__)
