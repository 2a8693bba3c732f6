"""Radiation, drugs and surgery: a schedule, its table, and its effect on the density."""
