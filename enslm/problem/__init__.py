"""States, observations and forward operators, and their translation to and from flat vectors."""
