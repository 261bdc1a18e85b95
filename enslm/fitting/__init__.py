"""Estimators for plain least squares: exact, noisy and subsampled residuals."""
