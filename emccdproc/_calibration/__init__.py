"""Measuring a camera mode from its frames."""
