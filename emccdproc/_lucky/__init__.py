"""Selecting, aligning and counting the sharpest frames."""
