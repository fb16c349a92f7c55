"""The report and its figures, drawn from a results folder alone."""
