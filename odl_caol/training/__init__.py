"""Task-driven training of the banks for CT, on scans with a known image."""
