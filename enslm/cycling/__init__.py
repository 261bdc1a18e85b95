"""Analyses of one window after another, and what passes between them."""
