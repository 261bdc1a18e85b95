"""Learn a covariance from pooled draws, regularised as far as held-out members show that it should be."""
