"""Figures, the HTML report and result folders."""
