"""GeoPackage, shapefiles and GeoJSON: features, each with its attributes and its geometry."""
