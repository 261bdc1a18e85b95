"""The analysis: the two terms of the MAP cost, its minimum, and the posterior there."""
