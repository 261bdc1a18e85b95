"""Tapering an ensemble's covariance with distance, and choosing how far."""
