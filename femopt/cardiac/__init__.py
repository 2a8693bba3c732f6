"""Cardiac motion from cine images, explained by forces in an elastic heart."""
