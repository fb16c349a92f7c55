"""Nodal and stochastic searches for hosting capacity."""
