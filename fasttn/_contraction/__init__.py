"""Contraction plans made from shapes alone, their cost, and running them."""
