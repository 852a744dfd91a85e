"""Injective warps of space and time. Importing the package registers the built-in layers."""

from deepspat_cli.warp import affine, awu, lft, rbf

__all__ = ["affine", "awu", "lft", "rbf"]
