"""`jmsf.io`, with NumPy arrays out."""

from jmsf.io import *
from jmsf.io import __all__
from jmsf.numpy.front import publish_for_numpy

publish_for_numpy(__name__)
