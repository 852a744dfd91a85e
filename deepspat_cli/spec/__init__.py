"""The YAML spec: its sections, and how it is loaded."""
