"""Tumor growth: simulation and inversion."""
