"""Measurements of NUTS. Run each as ``python -m experiments.nuts.NAME``."""
