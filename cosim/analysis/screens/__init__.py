"""Interconnection screens: the quick tests by which a utility may approve a unit unstudied."""
