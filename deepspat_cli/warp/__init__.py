"""Injective warps of space and time. Importing the package registers the built-in layers."""

from deepspat_cli.warp import affine, awu, latitude, lft, rbf, sphere_lft, sphere_rbf

__all__ = ["affine", "awu", "latitude", "lft", "rbf", "sphere_lft", "sphere_rbf"]
