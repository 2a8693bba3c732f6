"""Diffeomorphic image registration."""
