"""The fit of a network of stations: the usual search, on the likelihood of the network solver."""
