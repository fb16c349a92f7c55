"""Fault currents, from the impedances of the feeder without load."""
