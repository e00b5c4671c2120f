"""The modules that released pickles name, and that have moved since."""

import sys

from . import published
from .published import options

MOVED = {
    "adaptive.bprs": published,
    "adaptive.bprs.options": options,
}


def register() -> None:
    """Let each old name be imported, as ``pickle`` does with it."""
    for name, module in MOVED.items():
        sys.modules[f"{__package__}.{name}"] = module
