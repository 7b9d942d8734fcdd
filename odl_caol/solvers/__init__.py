"""BPEG-M and its majorizers. Nothing here knows of CAOL or CT."""
