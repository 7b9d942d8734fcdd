"""Readers, which give a scan's rows from memory or from files."""
