"""`jmsf.statespace`, with tensors in and out."""

from jmsf.statespace import *
from jmsf.statespace import __all__
from jmsf.torch.front import publish_for_torch

publish_for_torch(__name__)
