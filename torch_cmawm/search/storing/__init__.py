"""The search directory: SQLite, the weights, the lock, formats and their migrations."""
