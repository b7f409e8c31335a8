"""`jmsf.plot`, with NumPy arrays out."""

from jmsf.frontends.wrappers import publish_for_numpy
from jmsf.plot import *
from jmsf.plot import __all__

publish_for_numpy(__name__)
