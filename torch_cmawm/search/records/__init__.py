"""What a trial is, what came of it, and what counts as better."""
