"""Choosing the coefficients β of the penalty: the criteria, and the search over them."""
