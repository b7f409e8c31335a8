"""Multiwavelet transforms, thresholding and denoising."""
