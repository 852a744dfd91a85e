"""GeoTIFF and ESRI ASCII grids: cells as rows, values at points, and results as bands."""
