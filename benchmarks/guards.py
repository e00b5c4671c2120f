"""Each guard and safety factor of the error bar, and how to switch it off."""

from dataclasses import dataclass, replace

import numpy as np
from switches import returning, switched, to

BAR, STATISTICS = "adaptive.error_bar", "adaptive.statistics"
MESH, GRID, TAIL = "equations.finite_elements", "stochastic.grid.control", "stochastic.reliability"


@dataclass(frozen=True)
class Guard:
    """A name in the package, and the change that switches it off.

    Without it, the ``witness`` misses, or slows if the guard is there to ``save_work``.
    """

    path: str
    off: object
    witness: str = ""
    saves_work: bool = False

    @property
    def is_shown_by_test(self):
        return "::" in self.witness


def switched_off(names):
    return switched((GUARDS[name].path, GUARDS[name].off) for name in names)


def ignoring(**blanks):
    """The bar without some fields of its evidence."""
    return lambda bar: lambda evidence, history: bar(replace(evidence, **blanks), history)


def one_design(bar):
    return lambda evidence, history: bar(replace(evidence, sizes=[max(evidence.sizes)]), history)


def as_if_halved(bar):
    def changed(evidence, calibration):
        history = calibration.history or [evidence.below]
        error = bar(evidence, replace(calibration, history=history, raised_order=False))
        return replace(error, by_order=calibration.raised_order or not calibration.history)

    return changed


def own_norm(usual):
    return lambda surpluses, index: surpluses.known[index].norm


def no_mass_error(usual):
    from dolfinx_goasc.stochastic.grid.mass_check import MassError

    return lambda *arguments: MassError()


def without_excess(predicted):
    def changed(*arguments):
        term = predicted(*arguments)
        term.sums[2] = 0
        return term

    return changed


def no_pursuit(usual):
    return lambda located, plain, scores, values, *others: (scores[:0], values[:0])


def saving(path, off, witness=""):
    return Guard(path, off, witness, saves_work=True)


GUARDS = {
    # The discretisation
    "safety on the history": Guard(f"{BAR}.SAFETY", to(1.0)),
    "floor": Guard(f"{BAR}.FLOOR", to(0.0)),
    "safety on the change's scatter": Guard(f"{BAR}.ON_SAMPLING", to(1.0)),
    "safety on layers": Guard(f"{BAR}.LAYER_SAFETY", to(1.0)),
    "settled beside the goal": saving(f"{BAR}.SETTLED", to(0.0)),
    "settled beside rounding": saving(f"{BAR}.NEAR_NOISE", to(0.0)),
    "settled beside a layer": saving(f"{BAR}.BESIDE_LAYER", to(0.0)),
    "range of the designs": Guard(f"{BAR}.error_bar", one_design),
    "rough goal": Guard(f"{BAR}.error_bar", ignoring(is_rough=False)),
    "safety after a step in the degree": Guard(f"{BAR}.error_bar", as_if_halved),
    "saturation": Guard(f"{BAR}.error_bar", ignoring(saturation_error=0.0)),
    "misfit of the correction": Guard(f"{BAR}.error_bar", ignoring(misfit=0.0)),
    "growth from the centre": Guard(f"{BAR}.error_bar", ignoring(growth=1.0)),
    "least error without a pilot grid": Guard(f"{BAR}.error_bar", ignoring(least_multiple=0.0)),
    "shift on the grid": Guard(f"{STATISTICS}.on_grid.OnGrid.shift", returning(0.0)),
    "shift under sampling": Guard(f"{STATISTICS}.on_samples.OnSamples.shift", returning(0.0)),
    "skipping the pilot grid": saving(f"{STATISTICS}.on_grid._if_decisive", returning(None)),
    "wider pilot grid": Guard(f"{STATISTICS}.on_grid.PILOT_POINTS", to(0)),
    "pilots for a steep error": Guard(f"{STATISTICS}.on_grid.STEEP", to(np.inf)),
    "pilots in pieces": Guard(f"{GRID}.PILOT_NODES", to(0)),
    "pilots at the mass": Guard(f"{STATISTICS}.on_grid.LACKING", to(0.0)),
    "damping in tails": saving(f"{STATISTICS}.pilots._damping", returning(1.0)),
    "typical size": Guard(f"{STATISTICS}.pilots.TYPICAL", to(0.0)),
    "functionals watched apart": Guard(f"{STATISTICS}.probes.SEEN", to(0.0)),
    "safety on those": Guard(f"{STATISTICS}.probes.ELSEWHERE", to(1.0)),
    "probes in new regions": Guard(f"{STATISTICS}.probes.NEW_SHARE", to(np.inf)),
    "probes at short lengths": Guard(f"{STATISTICS}.extreme_probes.MOST", to(0)),
    "fall before calibration": Guard("adaptive.calibration.FALL", to(1.25)),
    "measurable fall": saving("adaptive.calibration.MEASURABLE", to(1.0)),
    "more pairs if biased": saving("adaptive.calibration.MAX_PAIRS", to(1)),
    "a step that calibrates": saving("adaptive.default_method.CALIBRATING", to(1.0)),
    "refining where points stall": saving("adaptive.default_method.ROUGH_STALL", to(10**6)),
    "the degree below": saving(
        "adaptive.default_method.DefaultMethod._may_look_below", returning(False)
    ),
    "unfitting a stalled mesh": saving(
        "adaptive.calibration.Calibration.has_stalled", returning(False)
    ),
    "safety on the solver": Guard("adaptive.solver_error.AMPLIFIED", to(1.0)),
    "safety on nonsmooth errors": Guard("estimation.enrichment.REMAINS", to(1.0)),
    "stagnant vertices": Guard(f"{MESH}.marking.STAGNANT", to(np.inf)),
    "dominant vertices": Guard(f"{MESH}.marking.DOMINANT", to(2.0)),
    "halving if nonsmooth": Guard(f"{MESH}.direction.SMOOTH", to(np.inf)),
    "unresolved waves": Guard("estimation.waves.MAX_PHASE", to(1e100)),
    "unresolved layers": Guard(f"{BAR}.error_bar", ignoring(layers=0.0)),
    # The grid
    "safety on the remainder": Guard("stochastic.grid.margin.REMAINDER", to(1.0)),
    "safety on misfits": Guard("stochastic.grid.margin.MISFIT", to(1.0)),
    "marking by variance": Guard("stochastic.grid.margin.SPREAD", to(0.0)),
    "bias of a small margin": Guard("stochastic.grid.margin.FEW", to(1e-9)),
    "slow decay": Guard("stochastic.grid.margin.SLOW", to(np.inf)),
    "even part of a surplus": Guard("stochastic.grid.margin.EVEN", to(0.0)),
    "amplification": Guard("stochastic.grid.surpluses.Surpluses.amplification", returning(1.0)),
    "prerequisites": saving("stochastic.grid.surpluses.Surpluses.prerequisites", returning([])),
    "sweep of an axis": Guard("stochastic.grid.surpluses.Surpluses.sweep_norm", own_norm),
    "recent surpluses": Guard("stochastic.grid.surpluses.Surpluses.recent_norm", own_norm),
    "safety on predictions": Guard("stochastic.grid.surpluses.COUPLING", to(1.0)),
    "unopened indices": Guard(f"{GRID}.GridControl._unopened", returning([])),
    "flat indices": Guard(f"{GRID}.GridControl._turns_flat", returning(False)),
    "variables without a main effect": Guard(
        f"{GRID}.GridControl._without_main_effect",
        lambda usual: lambda control, batch, misfits, *others: 0 * misfits,
    ),
    "unresolved margin": Guard(f"{GRID}.RESOLVED", to(1e100)),
    "more checks if rough": Guard(f"{GRID}.ROUGH_CHECKS", to(12)),
    "interactions at the worst point": saving("stochastic.grid.random_points.INTERACTING", to(1)),
    "checks in rare parts": Guard("stochastic.grid.random_points.in_rare_parts", returning(None)),
    "safety on inactive groups": Guard("stochastic.grid.inactive.GROUP_SAFETY", to(1.0)),
    "checks at rare events": Guard("stochastic.grid.rare_check.unseen_error", returning(0.0)),
    "safety on rare events": Guard("stochastic.grid.rare_check.RARE", to(1.0)),
    "narrow windows": Guard("stochastic.grid.rare_check.misses_window", returning(False)),
    "checks at peaks": Guard("stochastic.grid.mass_check.at_the_peaks", no_mass_error),
    "checks at resonances": Guard("stochastic.grid.mass_check.at_resonances", no_mass_error),
    "safety on cut tails": Guard("stochastic.tails.SAFETY", to(1.0)),
    # The choice of rule
    "a blind grid": saving("stochastic.grid.rule.UNEXPLAINED", to(1e100)),
    "a stalled grid": saving("stochastic.grid.rule.GridRule._has_stalled", returning(False)),
    "a crawling grid": saving("stochastic.grid.rule.GridRule._crawls_at_window", returning(False)),
    "effects of a square": saving(
        "stochastic.grid.rule.GridRule._for_forecast", lambda usual: lambda rule, effects: effects
    ),
    "margin on first forecasts": saving("stochastic.choice.FIRST_MARGIN", to(1)),
    "dear sampling": saving("stochastic.choice.SAMPLES_PER_POINT", to(np.inf)),
    "patience with the grid": saving("stochastic.choice.PATIENCE", to(np.inf)),
    "hysteresis": saving("stochastic.choice.HYSTERESIS", to(1.0)),
    # Sampling
    "unseen sets": Guard("stochastic.sampling.terms.UNSEEN", to(0.0)),
    "unseen jumps": Guard("stochastic.sampling.terms.JUMP", to(0.0)),
    "heavy tails": Guard("stochastic.sampling.terms.has_mean", returning(True)),
    "the control's excess": Guard(
        "stochastic.sampling.summands.Summands.predicted", without_excess
    ),
    "floor for steep goals": Guard(
        "stochastic.sampling.steepness.Steepness.largest", returning(0.0)
    ),
    "hits in rare events": Guard("stochastic.sampling.sampler.HITS", to(2)),
    "dense hits in rare events": Guard("stochastic.sampling.sampler.DENSE_HITS", to((8, 8))),
    # Tails
    "wider interval": Guard(f"{TAIL}.survival.WIDER", to(1.0)),
    "exploring checks": Guard(f"{TAIL}.checks.EXPLORING", to(1e-3)),
    "checks at borders": Guard(f"{TAIL}.checks.BORDER", to(0.0)),
    "what the checks miss": Guard(f"{TAIL}.checks.Checks.unseen", returning(0.0)),
    "outlying misfits": saving(f"{TAIL}.checks.OUTLYING", to(1e100)),
    "pursuit of misfits": Guard(f"{TAIL}.pursuit.pursued", no_pursuit),
    "stray failures": Guard(f"{TAIL}.pursuit.stray_mass", returning(0.0)),
    "regions of the search": Guard(f"{TAIL}.search.ROUGHLY", to(0.0)),
    "handicap of polynomials": saving(f"{TAIL}.predictor.HANDICAP", to(1.0)),
    "more points if hidden": Guard(f"{TAIL}.rule.LEAST_IF_HIDDEN", to((1024, 2))),
}
