"""Observed values, their errors, and their schedule in time."""
