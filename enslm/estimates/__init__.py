"""The random models and cost estimates that feed the loop, one source of randomness at a time."""
