from mpi4py import MPI
from .model.conditions import Dirichlet
from .model.fourier import fourier_field
from .model.goals import integral, point_value
from .model.meshes import l_shape, slit_square, unit_square
from .model.problem import Problem
from .model.variables import RandomVariable
