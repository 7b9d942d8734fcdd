"""What a user sees of a run: its log, its progress bar, and figures in a notebook."""
