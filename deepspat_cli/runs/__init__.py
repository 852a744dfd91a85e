"""The run folder: its record, its model, its lock, its checkpoints, and their migrations."""
