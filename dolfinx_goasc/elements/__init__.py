"""Which functions live on a mesh, and what are their values? Spaces, constraints and points."""
