"""Demos and comparisons of methods."""
