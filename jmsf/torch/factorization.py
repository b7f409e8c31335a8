"""`jmsf.factorization`, with tensors in and out."""

from jmsf.factorization import *
from jmsf.factorization import __all__
from jmsf.torch.front import publish_for_torch

publish_for_torch(__name__)
