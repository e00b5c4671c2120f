"""What the error bar cannot cover: the input stands for something that a run never sees."""

from .report import messages, sizes

__all__ = ["messages", "sizes"]
