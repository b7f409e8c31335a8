"""`jmsf.plot`, with tensors in and out."""

from jmsf.plot import *
from jmsf.plot import __all__
from jmsf.torch.front import publish_for_torch

publish_for_torch(__name__)
