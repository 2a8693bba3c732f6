"""The pieces from which users build their own problems, on their own pyadjoint tape."""

from importlib import import_module

# It says what to do if Firedrake is missing.
import_module("femopt.fem")
