"""Which mesh? First meshes, refinement, and the tags and data that follow it."""
