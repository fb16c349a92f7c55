"""The blocks from which the one Pyomo model is composed."""
