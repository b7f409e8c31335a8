"""`jmsf.io`, with NumPy arrays out."""

from jmsf.frontends.wrappers import publish_for_numpy
from jmsf.io import *
from jmsf.io import __all__

publish_for_numpy(__name__)
