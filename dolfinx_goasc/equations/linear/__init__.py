"""The equation a(u, v) = L(v) of a ``Problem``."""
