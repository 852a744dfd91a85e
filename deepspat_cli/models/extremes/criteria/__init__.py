"""The losses by which a semivariogram is fitted to extremes, and scored."""
