"""A compiled power flow that solves several steps at once, on a network read from OpenDSS."""
