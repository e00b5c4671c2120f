"""The inner layers of a run, set up for tests that look at one of them."""

from contextlib import contextmanager

import numpy as np

from dolfinx_goasc.adaptive.samples import Samples
from dolfinx_goasc.assembly.compiler import Compiler
from dolfinx_goasc.assembly.quadrature import Accuracy
from dolfinx_goasc.elements.space import Space
from dolfinx_goasc.meshes.refinement import first_level
from dolfinx_goasc.model.model import Model
from dolfinx_goasc.parallel import Layout
from dolfinx_goasc.spatial.discretisation import Context, Discretisation
from dolfinx_goasc.spatial.ellipticity import Ellipticity


@contextmanager
def discretised(problem, goal, halvings=0, petsc_options=(), assembly="auto"):
    """The problem on the user's own mesh and space, so that dofs are numbered alike."""
    model = Model(problem, goal)
    layout = Layout(model.mesh.comm, model.mesh.comm)
    context = Context(model, layout, Compiler(model, layout.world), dict(petsc_options), assembly)
    space = Space(first_level(model, layout), model.space.ufl_element())
    discretisation = Discretisation(context, space, Accuracy(halvings=halvings))
    yield discretisation
    discretisation.close()
    layout.close()


@contextmanager
def sampler(problem, goal, duals=False):
    with discretised(problem, goal) as forms:
        centre = np.array([law.median for law in forms.model.parameters.laws])
        yield Samples(forms, Ellipticity(forms.model, forms.space.level, centre), duals)
