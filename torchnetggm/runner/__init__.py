"""From a YAML config to a results folder: the only layer that prints."""
