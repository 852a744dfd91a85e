"""The YAML spec: its sections, and how it is loaded."""

from deepspat_cli.spec.loading import dump_spec, expand_path, json_schema, load_spec, with_values
from deepspat_cli.spec.sections import Spec

__all__ = ["Spec", "dump_spec", "expand_path", "json_schema", "load_spec", "with_values"]
