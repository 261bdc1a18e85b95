"""Labelled states and their flat vectors: layout, labels, coordinates, geometry and interpolation."""
