"""Ray transforms: our own, ASTRA's, and the choice between them."""
