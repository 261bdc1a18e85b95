"""What is known before the observations: a mean and a square root of its covariance."""
