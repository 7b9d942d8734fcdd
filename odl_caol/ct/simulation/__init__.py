"""Simulated scans, phantoms, lesions, and the measures of an image."""
