"""A trial as a run of the user's own training command."""
