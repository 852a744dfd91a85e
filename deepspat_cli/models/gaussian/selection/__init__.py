"""What `auto` chooses, from the training data alone."""
