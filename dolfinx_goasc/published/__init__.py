"""The algorithm of Bespalov, Praetorius, Round and Savinov (arXiv:2406.05028).

The paper's letters are defined here, and nowhere else in the package:

                        primal    dual
    mesh error          mu        eta
    parameter error     tau       sigma

Each is an *estimate*, which decides when to stop. With ``_bar`` it is the *cumulative indicator*
that goes with that estimate, and steers the refinement. ``theta`` is Dörfler's fraction.
docs/theory/published.md gives the file of each step.
"""

from .method import Published
from .options import BPRS
from .theory import PlainMeshes, require_theory

__all__ = ["BPRS", "PlainMeshes", "Published", "require_theory"]
