"""Writing and opening a results folder."""
