"""The studies of Jewson et al. (arXiv 2210.11107), run again with this library.

The files ``published_*.csv`` hold the figures that their tables print.
"""
