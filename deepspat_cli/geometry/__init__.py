"""Where points are: the box around them, projections, distances and neighbours."""
