"""Speckle interferometry: from frames to spectra, and from spectra to companions and an image."""
