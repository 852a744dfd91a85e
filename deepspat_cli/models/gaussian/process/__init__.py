"""The parameters of a Gaussian process, and the features that they give each row."""
