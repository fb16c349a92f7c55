"""Readers of the user's study, tables, profiles and weather."""
