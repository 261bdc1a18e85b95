"""Experiment files, and comparisons of methods."""
