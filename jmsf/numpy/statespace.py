"""`jmsf.statespace`, with NumPy arrays out."""

from jmsf.frontends.wrappers import publish_for_numpy
from jmsf.statespace import *
from jmsf.statespace import __all__

publish_for_numpy(__name__)
