"""Fitting the cores of a given structure."""
