"""The distribution of the values at each site. It is fitted once, and saved with the run."""
