"""The default method, whose estimate is an error bar in the goal's own units."""

from .method import default_methods

__all__ = ["default_methods"]
