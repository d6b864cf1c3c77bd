"""The network graphical lasso, and the studies that are made of many of its searches."""
