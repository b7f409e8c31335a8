"""`jmsf.analysis`, with NumPy arrays out."""

from jmsf.analysis import *
from jmsf.analysis import __all__
from jmsf.frontends.wrappers import publish_for_numpy

publish_for_numpy(__name__)
