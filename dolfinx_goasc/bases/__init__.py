"""Finite elements of any family: their parts, their relatives, and their values in a cell."""
