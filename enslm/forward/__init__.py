"""The user's model: as an operator, with its derivatives, or stepping in time."""
