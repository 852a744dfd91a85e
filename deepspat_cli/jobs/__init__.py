"""What the commands share: a checked fit with its held-out rows, and the rows to work at."""
