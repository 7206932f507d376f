"""From sums of a few features of each sample to flux and its error."""
