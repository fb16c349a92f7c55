"""The optimiser: one Pyomo model composed from blocks, and the search around it."""
