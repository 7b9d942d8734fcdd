"""FBP, and the data term, priors and schedules of the iterative methods."""
