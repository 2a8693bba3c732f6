"""Priors, the posterior, the test of the residuals, and the choice of a weight."""
