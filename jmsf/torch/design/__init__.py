"""`jmsf.design`, with tensors in and out."""

from jmsf.design import *
from jmsf.design import __all__
from jmsf.torch.front import publish_for_torch

# isort: off
del losses, Lattice, Lifting, Postfactor  # which have their own forms here
from jmsf.torch.design import losses
from jmsf.torch.modules import Lattice, Lifting, Postfactor

publish_for_torch(__name__, classes=("HalfBand",))
