"""Photon counting for electron-multiplying CCDs."""
