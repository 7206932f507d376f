"""Frame conditioning, shared by calibration, counting and lucky imaging."""
