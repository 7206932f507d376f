"""The detector model and its output distribution, on which all other packages rely."""
