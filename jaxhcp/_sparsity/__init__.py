"""Sparse Jacobians: where their entries are, how to fill them in, and how to factorise them."""
