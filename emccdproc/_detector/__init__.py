"""The detector model and its output distribution: the one source of the physics."""
