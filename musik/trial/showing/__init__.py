"""Episodes that are run only to be looked at. They are outside the budget."""
