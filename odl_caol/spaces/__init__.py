"""The bridge between ODL's spaces and plain arrays."""
