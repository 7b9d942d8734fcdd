"""Scanners, image grids, and the directions that a scan covers."""
