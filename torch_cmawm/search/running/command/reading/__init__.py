"""`metrics_from`: reads a command's scores from what it prints, or from a file that it writes."""
