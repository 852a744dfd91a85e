"""GeoTIFF: a raster's cells as rows, and results as the bands of a raster."""
