"""File formats, read and written. Nothing here knows what a column means."""
