"""The driver that gives every method its model runs, budgets and failure handling."""
