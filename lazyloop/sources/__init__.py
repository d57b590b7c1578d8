"""From a user's arguments to a problem, its tables and a scenario."""
