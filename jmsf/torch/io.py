"""`jmsf.io`, with tensors in and out."""

from jmsf.io import *
from jmsf.io import __all__
from jmsf.torch.front import publish_for_torch

publish_for_torch(__name__)
