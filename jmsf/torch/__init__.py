"""All of `jmsf` for PyTorch: tensors in and out, with autograd, and banks as `nn.Module`s.

Example:
    >>> import torch, jmsf.torch
    >>> P = torch.tensor([5.0, 2.0], requires_grad=True)
    >>> jmsf.torch.factorize(P).factor[0].backward()
    >>> P.grad
    tensor([ 0.3333, -0.3333])
"""

from jmsf import *
from jmsf import __all__, __version__
from jmsf.torch.front import publish_for_torch
from jmsf.torch.modules import Lattice, Lifting, Postfactor

# isort: off
del analysis, design, io, plot, statespace, Coefficients  # which have their own forms here
from jmsf.torch import analysis, design, factorization, io, plot, statespace
from jmsf.transforms.coefficients import CoefficientList as Coefficients

__all__ = [*__all__, "Lattice", "Lifting", "Postfactor"]
publish_for_torch(__name__, classes=("FilterBank", "Prefilter"))
