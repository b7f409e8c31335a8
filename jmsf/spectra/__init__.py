"""Spectra that are sampled on a grid of frequencies."""
