"""Goal-oriented adaptive stochastic collocation for DOLFINx."""

import warnings as _warnings

from .environment import missing_dolfinx as _missing_dolfinx
from .environment import warn_if_untested as _warn_if_untested

__all__ = [
    "BPRS",
    "Dirichlet",
    "NonlinearProblem",
    "Problem",
    "RandomVariable",
    "Result",
    "SolveError",
    "certify",
    "formula",
    "fourier_field",
    "integral",
    "karhunen_loeve",
    "l_shape",
    "load",
    "plot",
    "point_value",
    "probability",
    "quantile",
    "slit_square",
    "solve",
    "std",
    "tail_mean",
    "unit_square",
    "variance",
    "write_fields",
]

if (_missing := _missing_dolfinx()) is None:
    _warn_if_untested()  # first, as it would explain an import that fails

    from .api.solve import solve
    from .certification.certify import certify
    from .errors import SolveError
    from .fields.fourier import fourier_field
    from .fields.karhunen_loeve import karhunen_loeve
    from .meshes.first import l_shape, slit_square, unit_square
    from .model.conditions import Dirichlet
    from .model.formulas import formula
    from .model.goals import integral, point_value
    from .model.problem import NonlinearProblem, Problem
    from .model.statistics import probability, quantile, std, tail_mean, variance
    from .model.variables import RandomVariable
    from .published import BPRS
    from .released_names import register as _register_released_names
    from .results import plot
    from .results.paraview import write_fields
    from .results.result import Result, load

    _register_released_names()
else:
    # The sparse_grid subpackage works without DOLFINx, so importing must not fail.
    _warnings.warn(_missing, stacklevel=2)

    def __getattr__(name: str) -> object:
        raise ImportError(_missing) if name in __all__ else AttributeError(name)
