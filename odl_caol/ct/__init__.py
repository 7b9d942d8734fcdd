"""Computed tomography: geometry, projectors, noise and reconstruction."""
