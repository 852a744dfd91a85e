"""Data in memory: rows as numbers, grids, calendars, and the columns of a table."""
