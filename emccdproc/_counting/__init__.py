"""Counting a run of frames into an image or a cube of time bins."""
