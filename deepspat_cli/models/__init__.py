"""The models. Importing the package registers the built-in ones."""

from deepspat_cli.models.gaussian import model as gaussian_model

__all__ = ["gaussian_model"]
