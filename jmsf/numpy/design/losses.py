"""`jmsf.design.losses`, with NumPy arrays out."""

from jmsf.design.losses import *
from jmsf.design.losses import __all__
from jmsf.frontends.wrappers import publish_for_numpy

publish_for_numpy(__name__)
