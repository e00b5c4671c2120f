"""Each demo runs as a script, reaches a number that is known by other means, and draws it."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import stats
from scipy.sparse.linalg import spsolve
from small_problems import import_gmsh

DEMOS = Path(__file__).parent.parent / "demos"
KNOWN = {1: 0.124120702, 2: 0.05386988976, 3: 0.000317602372, 4: -0.002478116179}


@pytest.fixture
def demo(monkeypatch, shared_path):
    def run(name, *flags):
        output = shared_path / "new folder"
        monkeypatch.setattr(sys, "argv", [name, *flags, "--output", str(output)])
        script = SimpleNamespace(**runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__"))
        MPI.COMM_WORLD.barrier()
        results = script.results.values() if hasattr(script, "results") else [script.result]
        assert all(result.converged for result in results)
        assert plt.imread(output / f"{script.flags.name}.png").std() > 0.05
        return script

    yield run
    plt.close("all")


@pytest.mark.parametrize("number", KNOWN)
@pytest.mark.slow
def test_a_setup_covers_its_known_value(demo, number, capsys):
    result = demo(f"setup{number}", "--rtol", "1e-3").result
    distance = abs(result.value - KNOWN[number])
    assert distance <= result.error <= 1e-3 * abs(result.value)
    assert f"distance {distance:.2e}" in capsys.readouterr().out


def test_the_published_method_starts_at_its_check_value(demo):
    result = demo("setup1", "--method", "bprs", "--atol", "5e-3").result
    assert result.history[0].parts["mu"] == pytest.approx(0.1240976, rel=1e-4)
    assert result.value == pytest.approx(KNOWN[1], abs=5e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("layout", ["points", "mesh"])
@pytest.mark.both_layouts
@pytest.mark.slow
def test_cookies_agree_with_the_published_mean(demo, layout):
    """The demo's own tolerance is run once, where two ranks share the points."""
    size = MPI.COMM_WORLD.size
    if size > 2 or (size == 1 and layout == "mesh"):
        pytest.skip("one rank and two cover both layouts")
    import_gmsh()
    tolerance = [] if (size, layout) == (2, "points") else ["--atol", "3e-4"]
    result = demo("cookies", "--layout", layout, *tolerance).result
    assert result.mesh.comm.size == (size if layout == "mesh" else 1)
    assert result.value == pytest.approx(0.064202367, abs=1e-4)


@pytest.mark.long
@pytest.mark.parallel
def test_the_cylinder_covers_the_benchmarks_drag(demo):
    import_gmsh()
    result = demo("cylinder", "--benchmark", "--rtol", "1e-4", "--layout", "mesh").result
    assert abs(result.value - 5.57953523) <= result.error <= 1e-4 * result.value


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.spread
def test_the_cylinders_drag_follows_the_reynolds_number_alone(demo):
    import_gmsh()
    drag = demo("cylinder", "--rtol", "5e-3").result.surrogate
    assert drag([1e-3, 0.3]) == pytest.approx(5.5795, abs=0.02)
    assert drag([1.08e-3, 0.324]) == pytest.approx(5.5795, abs=0.05)
    assert drag([1.08e-3, 0.3]) > 5.7


@pytest.mark.slow
def test_the_aquifer_agrees_with_plain_solves(demo):
    script = demo("aquifer", "--rtol", "5e-3")
    msh, variable = script.msh, script.field.variable
    V = fem.functionspace(msh, ("Lagrange", 5))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = fem.form(script.T * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=10))
    msh.topology.create_connectivity(1, 2)
    lake, river = (fem.locate_dofs_topological(V, 1, f) for f in (script.lake, script.river))
    assert np.ptp(mesh.compute_midpoints(msh, 1, script.river)[:, 1]) == pytest.approx(187.5)

    def outflow(y):
        """The reaction at the river's nodes."""
        variable.value[:] = y
        A = fem.assemble_matrix(a).to_scipy()
        h, free = np.zeros(A.shape[0]), np.setdiff1d(np.arange(A.shape[0]), [*lake, *river])
        h[lake] = 10
        h[free] = spsolve(A[free][:, free], -(A @ h)[free])
        return -(A @ h)[river].sum()

    # The outflow is nearly a product over the modes, and each factor gets a 3-point Gauss rule.
    steps = np.sqrt(3) * np.eye(len(variable.value))
    centre = outflow(0)
    factors = [(4 + (outflow(y) + outflow(-y)) / centre) / 6 for y in steps]
    assert script.result.value == pytest.approx(centre * np.prod(factors), rel=0.01)


@pytest.mark.slow
def test_the_bracket_agrees_with_a_plain_solve(demo):
    script = demo("bracket", "--rtol", "0.1")
    msh, seat = script.msh, script.on_seat
    assert fem.assemble_scalar(fem.form(1 * ufl.dx(msh))) == pytest.approx(30 * 10 * (80 + 40))
    # At the mean data, and one degree higher. The spread moves the mean by about 0.1%.
    V = fem.functionspace(msh, ("Lagrange", 3, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mu, lam = 70e3 / (2 * 1.33), 70e3 * 0.33 / (1.33 * 0.34)
    a = 2 * mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + lam * ufl.div(u) * ufl.div(v)
    wall = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, script.wall), V)
    A = fem.assemble_matrix(fem.form(a * ufl.dx), [wall]).to_scipy().tocsc()
    load = fem.assemble_vector(fem.form(v[2] / 600 * seat)).array
    assert script.result.value == pytest.approx(500 * load @ spsolve(A, load), rel=0.02)
    # The sag is the weight over Young's modulus, times a weak function of Poisson's ratio.
    weight, modulus = 0.01, np.expm1(0.05**2)  # squared coefficients of variation
    share = script.result.surrogate.sobol().first_order[2]
    assert share == pytest.approx(weight / (weight + modulus), abs=0.01)
    assert (script.flags.output / "bracket.vtu").exists()


def board_resistances(k, h):
    """Each chip's warming per watt in each, in K/W. Insulated edges make it a cosine series."""
    n = np.arange(100)

    def averages(low, high, length):
        integrals = high * np.sinc(n * high / length) - low * np.sinc(n * low / length)
        return integrals / (high - low) * np.sqrt(np.where(n, 2, 1) / length)

    processor = np.kron(averages(0.02, 0.04, 0.1), averages(0.02, 0.04, 0.06))
    radio = np.kron(averages(0.07, 0.08, 0.1), averages(0.01, 0.02, 0.06))
    chips = np.array([processor, radio])
    eigenvalues = np.add.outer((np.pi * n / 0.1) ** 2, (np.pi * n / 0.06) ** 2).ravel()
    return chips / (k * 1.6e-3 * eigenvalues + 2 * h) @ chips.T


@pytest.mark.parallel
@pytest.mark.long
@pytest.mark.spread
def test_overheating_agrees_with_a_series(demo, capsys):
    mean, hot, risk = demo("overheating").results.values()
    # Gauss rules in k and h. The radio's power gets a fine even rule, as "either chip" has a kink.
    z, w = np.polynomial.hermite_e.hermegauss(16)
    R = np.array(
        [board_resistances(k, h) for k in 30 * np.exp(z / 10) for h in 30 * np.exp(z / 10)]
    )
    (own, cross), (_, other) = R.transpose(1, 2, 0)[..., None]
    scores = np.linspace(-8, 8, 401)
    weights = np.outer(np.kron(w, w), stats.norm.pdf(scores))
    radio, processor = 2 * np.exp(0.15 * scores), stats.lognorm(0.08, scale=6.3)

    def exceeds(first, second=np.inf):
        """Both temperatures are linear in the processor's power, so its law does the rest."""
        most = np.minimum((first - 40 - cross * radio) / own, (second - 40 - other * radio) / cross)
        return np.average(processor.sf(most), weights=weights)

    exact = 40 + np.average(own * processor.mean() + cross * radio, weights=weights)
    assert abs(mean.value - exact) <= mean.error <= 0.1
    assert exceeds(hot.value + hot.error) <= 1e-3 <= exceeds(hot.value - hot.error)
    assert abs(risk.value - exceeds(100, 85)) <= risk.error <= 0.05 * risk.value
    solves = 3.29**2 * (1 - risk.value) / (risk.value * (risk.error / risk.value) ** 2)
    if MPI.COMM_WORLD.rank == 0:
        assert f"needs {solves / 1e6:.0f} million solves" in capsys.readouterr().out
