"""Scan files: a TOML description, beside the arrays that it names."""
