"""Photometry of stars: light curves from raw frames, and apertures on results."""
