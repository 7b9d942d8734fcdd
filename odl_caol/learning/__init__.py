"""Learning filters from images."""
