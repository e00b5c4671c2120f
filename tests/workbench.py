"""The inner layers of a run, set up for tests that look at one of them."""

from contextlib import contextmanager

import numpy as np

from dolfinx_goasc.adaptive.deadline import Deadline
from dolfinx_goasc.adaptive.stopping import Budget
from dolfinx_goasc.adaptive.store.workers import Workers
from dolfinx_goasc.assembly.compiler import Compiler
from dolfinx_goasc.assembly.quadrature import Accuracy
from dolfinx_goasc.elements.space import Space
from dolfinx_goasc.equations.linear.discretisation import LinearDiscretisation
from dolfinx_goasc.equations.nonlinear.branch import Branch
from dolfinx_goasc.equations.nonlinear.discretisation import NonlinearDiscretisation
from dolfinx_goasc.meshes.refinement import first_level
from dolfinx_goasc.model.model import Model
from dolfinx_goasc.parallel import Layout
from dolfinx_goasc.published.samples import PrimalDual
from dolfinx_goasc.spatial.context import Context
from dolfinx_goasc.spatial.ellipticity import Ellipticity


@contextmanager
def discretised(problem, goal, halvings=0, petsc_options=(), assembly="auto", budget=None):
    """The problem on the user's own mesh and space, so that dofs are numbered alike."""
    model = Model(problem, goal)
    layout = Layout(model.mesh.comm, model.mesh.comm)
    compiler = Compiler(model, layout.world)
    deadline = Deadline(layout, budget or Budget())
    context = Context(model, layout, compiler, dict(petsc_options), assembly, clock=deadline)
    space = Space(first_level(model, layout), model.space.ufl_element())
    accuracy = Accuracy(halvings=halvings)
    if model.is_nonlinear:
        discretisation = NonlinearDiscretisation(context, space, accuracy, False, Branch())
    else:
        discretisation = LinearDiscretisation(context, space, accuracy)
    yield discretisation
    discretisation.close()
    layout.close()


def workers_of(discretisation):
    return Workers(discretisation.context.layout, discretisation.context.clock)


@contextmanager
def primal_and_dual(problem, goal):
    with discretised(problem, goal) as forms:
        centre = np.array([law.median for law in forms.model.parameters.laws])
        ellipticity = Ellipticity(forms.model, forms.space.level, centre)
        yield PrimalDual(forms, ellipticity, workers_of(forms))
