"""The trained prior for any linear problem, with parameters from the operator and the data."""
