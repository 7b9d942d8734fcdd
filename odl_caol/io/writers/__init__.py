"""One file a format. Each writes a volume slice by slice."""
