"""Trials. `Search` joins deciding, storing and running, which know only the records."""
