"""The ways to learn how the predictions respond to the controls."""
