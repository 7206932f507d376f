"""Preprocessing of raw batches of frames, with one module for each effect of the detector."""
