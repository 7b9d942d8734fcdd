"""Files: atomic writes, locks, records, and arrays that are read only when asked for."""
