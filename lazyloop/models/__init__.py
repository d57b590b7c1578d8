"""From a model that a user already has to the formulas of a problem."""
