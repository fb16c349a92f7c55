"""Linear models of a feeder, as arrays."""
