"""Settings, presets, and the way of a scan through them, slab by slab."""
