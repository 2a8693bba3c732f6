"""Sweeps through time, and what a problem asks of either discretization of a flow."""
