"""The finite-element backend: UFL forms, solved by Firedrake and differentiated by pyadjoint."""

from femopt.stack.probe import require_backend

require_backend("fem")
