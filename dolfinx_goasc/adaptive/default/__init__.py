"""The default method, whose estimate is an error bar in the goal's own units."""

from .method import Default

__all__ = ["Default"]
