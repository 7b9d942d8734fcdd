"""Measurements as they are, in memory or still in their files."""
