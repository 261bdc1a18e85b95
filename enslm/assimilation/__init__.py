"""Models that step in time: windows, weak constraint, cycling and twin experiments."""
