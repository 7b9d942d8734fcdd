"""`Scan` and `LazyScan`: the public fronts of a `Setup` and a `Reader`."""
