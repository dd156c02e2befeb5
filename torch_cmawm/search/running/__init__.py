"""One trial, run somewhere: here, in a worker, on an executor, or as a command."""
