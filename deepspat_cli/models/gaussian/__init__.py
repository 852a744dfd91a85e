"""Gaussian processes, with normal data or beneath a family. docs/extending.md has the layout."""
