"""The run folder and the other files that commands write."""
