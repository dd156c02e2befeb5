"""What to train next, and what to stop. No files, processes or clocks."""
