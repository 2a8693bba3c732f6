"""The reference backend: the pseudospectral method of Mang, Gholami, Davatzikos and Biros."""

from femopt.stack.probe import require_backend

require_backend("spectral")
