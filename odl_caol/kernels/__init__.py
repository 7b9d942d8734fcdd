"""Arrays in, arrays out: filter-bank sweeps and ray tracing. Nothing here imports ODL."""
