"""Simulated raw frames, and the scenes of the demos."""
