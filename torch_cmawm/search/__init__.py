"""Trials: what to train next, pruning, the store, and workers."""
