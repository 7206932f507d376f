"""The public strategies, and the corrector for frames that were thresholded one by one."""
