"""From what a solver computes to estimates, their uncertainty, and kriging."""
