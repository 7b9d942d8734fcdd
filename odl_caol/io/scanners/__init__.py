"""The files in which scanners describe a scan, each as the keys of a scan file."""
