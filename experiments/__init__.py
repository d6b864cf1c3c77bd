"""Benchmarks and the paper's studies. Run each as ``python -m experiments.NAME``."""
