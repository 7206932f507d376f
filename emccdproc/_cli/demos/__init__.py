"""The scenes of ``emccdproc demo``. Each ``show`` observes one, reduces it and compares."""
