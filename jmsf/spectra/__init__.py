"""Spectra that are sampled on a grid of frequencies."""

import sys

from jmsf.spectra import model

sys.modules[f"{__name__}.solution"] = model  # where pickles from version 0.1 look for its class
