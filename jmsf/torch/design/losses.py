"""`jmsf.design.losses`, with tensors in and out."""

from jmsf.design.losses import *
from jmsf.design.losses import __all__
from jmsf.torch.front import publish_for_torch

publish_for_torch(__name__)
