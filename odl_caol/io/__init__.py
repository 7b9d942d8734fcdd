"""Reading and writing images, scans, filters and data sets."""
