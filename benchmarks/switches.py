"""Changes to the package's constants and functions that last for one block."""

import pkgutil
import sys
from contextlib import ExitStack, contextmanager
from types import ModuleType

import dolfinx_goasc

PACKAGE = dolfinx_goasc.__name__


def to(value):
    """The change that sets a constant."""
    return lambda usual: value


def returning(value):
    """The change after which a function gives this value."""
    return lambda usual: lambda *arguments, **keywords: value


@contextmanager
def switched(changes):
    """Each change is a dotted name in the package, and a function from its value to the new one."""
    with ExitStack() as undo:
        for path, change in changes:
            where, name = path.rsplit(".", 1)
            owner = pkgutil.resolve_name(f"{PACKAGE}.{where}")
            usual = vars(owner)[name]
            changed = change(usual)
            for holder in _holders(owner, name):
                undo.callback(setattr, holder, name, usual)
                setattr(holder, name, changed)
        yield


def _holders(owner, name):
    """A class; or a module, and those that have imported the name from it."""
    if not isinstance(owner, ModuleType):
        return [owner]
    modules = {module for path, module in sys.modules.items() if path.startswith(PACKAGE)}
    usual = vars(owner)[name]
    return [module for module in modules if vars(module).get(name) is usual]
