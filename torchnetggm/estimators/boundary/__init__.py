"""Where data, networks and settings are checked, once, for Python and YAML alike."""
