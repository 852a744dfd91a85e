"""Constrained parameters, optimisers and checkpoints. Nothing here knows of models."""
