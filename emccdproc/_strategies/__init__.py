"""The strategies, and the correction of their sums to flux."""
