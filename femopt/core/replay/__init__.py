"""Blocks that stand in for Firedrake's own where those would be slow or wrong."""
