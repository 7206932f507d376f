"""From raw batches to conditioned ones, with one module for each effect of the detector."""
