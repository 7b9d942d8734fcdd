"""Scans as users hold them: checked, and with what is "auto" found."""
