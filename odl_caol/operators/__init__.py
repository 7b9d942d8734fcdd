"""ODL operators: convolution, the autoencoder and pooling."""
