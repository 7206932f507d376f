"""Raw frames from a known scene and camera."""
