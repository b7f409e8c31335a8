"""`jmsf.analysis`, with tensors in and out."""

from jmsf.analysis import *
from jmsf.analysis import __all__
from jmsf.torch.front import publish_for_torch

publish_for_torch(__name__)
