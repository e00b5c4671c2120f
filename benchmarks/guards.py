"""Each guard and safety factor of the error bar, and how to switch it off."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from switches import returning, switched, to

BAR, STATISTICS = "adaptive.error_bar", "adaptive.statistics"
MESH, GRID, TAIL = "equations.finite_elements", "stochastic.grid.control", "stochastic.reliability"


@dataclass(frozen=True)
class Guard:
    """A name in the package, and the change that switches it off.

    Without it, the ``witness`` misses or slows. That is a problem of ``families.py``, or a test.
    """

    path: str
    off: Callable
    witness: str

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


def uncapped(shared):
    """The shares of a remainder too small to meet the cap, scaled back up."""
    return lambda margin, remainder: 1e30 * shared(margin, 1e-30 * remainder)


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


GUARDS = {
    # The discretisation
    "safety on the history": Guard(f"{BAR}.SAFETY", to(1.0), "high-powers 1137"),
    "floor": Guard(f"{BAR}.FLOOR", to(0.0), "aliased-energy 42"),
    "safety on layers": Guard(f"{BAR}.LAYER_SAFETY", to(1.0), "hidden-layer 25"),
    "steady falls if unresolved": Guard(
        "adaptive.calibration.RESOLVED", to(1e100), "aliased-energy 18"
    ),
    "settled beside the goal": Guard(
        f"{BAR}.SETTLED",
        to(0.0),
        "equations/test_large_spaces.py::test_an_exact_space_is_recognised_through_the_solvers_errors[multigrid]",
    ),
    "settled beside rounding": Guard(
        f"{BAR}.NEAR_NOISE",
        to(0.0),
        "interfaces/test_interfaces.py::test_an_interface_too_near_the_vertices_to_be_split_is_in_the_bar",
    ),
    "settled beside a layer": Guard(
        f"{BAR}.BESIDE_LAYER",
        to(0.0),
        "estimation/test_lengths.py::test_a_layer_within_the_tolerance_is_in_the_bar_and_is_not_resolved[0.001]",
    ),
    "range of the designs": Guard(f"{BAR}.error_bar", one_design, "unseen-mode 55"),
    "safety after a step in the degree": Guard(
        f"{BAR}.error_bar", as_if_halved, "high-powers 1137"
    ),
    "shorter cells at a higher degree": Guard("model.degrees.SHORTER", to(1.0), "stabilised 141"),
    "saturation": Guard(f"{BAR}.error_bar", ignoring(saturation_error=0.0), "high-powers 1137"),
    "saturation that bending masks": Guard("estimation.spectrum.MASKED", to(0.0), "bending 42"),
    "shift on the grid": Guard(
        f"{STATISTICS}.on_grid.OnGrid.shift", returning(0.0), "soft-threshold 16"
    ),
    "shift under sampling": Guard(
        f"{STATISTICS}.on_samples.OnSamples.shift", returning(0.0), "scorecard 67"
    ),
    "skipping the pilot grid": Guard(
        f"{STATISTICS}.on_grid.OnGrid._skips_pilot_grid",
        returning(False),
        "equations/test_large_spaces.py::test_a_large_space_is_enriched_at_few_points",
    ),
    "wider pilot grid": Guard(
        f"{STATISTICS}.on_grid.PILOT_POINTS",
        to(0),
        "equations/test_toy_equation.py::test_an_error_that_lies_in_the_tails_of_one_variable[0.2]",
    ),
    "pilots for a steep error": Guard(
        f"{STATISTICS}.on_grid.STEEP",
        to(np.inf),
        "equations/test_toy_equation.py::test_an_error_that_lies_in_the_tails_of_one_variable[0.3]",
    ),
    "confirming it on a large space": Guard(
        f"{STATISTICS}.on_grid.OnGrid._steepness_further_out",
        returning(np.inf),
        "equations/test_large_spaces.py::test_an_exact_centre_is_not_taken_for_a_steep_error",
    ),
    "pilots in pieces": Guard(
        f"{GRID}.GridControl.pilots_in_pieces", returning([]), "rare-ripple 4"
    ),
    "damping in tails": Guard(
        f"{STATISTICS}.pilots._damping",
        returning(1.0),
        "interfaces/test_interfaces.py::test_a_thin_moving_layer_is_covered",
    ),
    "functionals watched apart": Guard(f"{STATISTICS}.probes.SEEN", to(0.0), "unseen-mode 0"),
    "misfit of the correction": Guard(
        f"{BAR}.error_bar", ignoring(misfit=0.0), "weak-resonances 0"
    ),
    "probes in new regions": Guard(
        f"{STATISTICS}.probes.NEW_SHARE", to(1e100), "weak-resonances 30"
    ),
    "probes at short lengths": Guard(
        f"{STATISTICS}.extreme_probes.MOST",
        to(0),
        "adaptive/test_hidden_failures.py::test_an_event_in_layers_that_the_mesh_hides_beside_one_that_it_shows",
    ),
    "fall before calibration": Guard(
        "adaptive.calibration.FALL", to(1.25), "slightly-unbounded 18"
    ),
    "a step that calibrates": Guard(
        "adaptive.default_method.CALIBRATING",
        to(1.0),
        "interfaces/test_features.py::test_a_deep_smooth_dip_is_resolved_in_its_reciprocal",
    ),
    "refining where points stall": Guard(
        "adaptive.default_method.ROUGH_STALL",
        to(10**6),
        "interfaces/test_interfaces.py::test_a_moving_interface_is_covered[3]",
    ),
    "the degree below": Guard(
        "adaptive.default_method.DefaultMethod._may_look_below",
        returning(False),
        "equations/test_degree.py::test_a_first_mesh_that_is_fine_enough_is_not_refined",
    ),
    "unfitting a stalled mesh": Guard(
        "adaptive.calibration.Calibration.has_stalled", returning(False), "thin-source 1"
    ),
    "safety on nonsmooth errors": Guard("estimation.enrichment.REMAINS", to(1.0), "odd-waves 31"),
    "dominant vertices": Guard(
        f"{MESH}.marking.DOMINANT",
        to(2.0),
        "adaptive/test_error_bar.py::test_a_singularity_that_floating_point_cannot_resolve_is_named",
    ),
    "unresolved waves": Guard(
        "estimation.waves.MAX_PHASE",
        to(1e100),
        "estimation/test_lengths.py::test_a_wave_that_no_cell_carries_is_not_reflected_whole",
    ),
    "unresolved layers": Guard(
        f"{BAR}.error_bar",
        ignoring(layers=0.0),
        "estimation/test_lengths.py::test_a_layer_within_the_tolerance_is_in_the_bar_and_is_not_resolved[0.0001]",
    ),
    # The grid
    "safety on the remainder": Guard("stochastic.grid.margin.REMAINDER", to(1.0), "axes 80153"),
    "safety on misfits": Guard(
        "stochastic.grid.margin.MISFIT",
        to(1.0),
        "adaptive/test_peaks.py::test_a_spread_whose_bar_ends_at_zero_is_checked_for_resonances_too",
    ),
    "marking by variance": Guard("stochastic.grid.margin.SPREAD", to(0.0), "axes 80531"),
    "cap on a share of the remainder": Guard(
        "stochastic.grid.margin.MarginEffects.remainder_by_index",
        uncapped,
        "adaptive/test_error_bar.py::test_a_weak_variable_that_holds_the_error_is_not_passed_over",
    ),
    "bias of a small margin": Guard(
        "stochastic.grid.margin.FEW",
        to(1e-9),
        "stochastic/test_axes.py::test_a_surplus_that_is_small_by_accident",
    ),
    "slow decay": Guard(
        "stochastic.grid.margin.SLOW",
        to(np.inf),
        "adaptive/test_peaks.py::test_a_spread_whose_bar_ends_at_zero_is_checked_for_resonances_too",
    ),
    "prerequisites": Guard(
        "stochastic.grid.surpluses.Surpluses.prerequisites",
        returning([]),
        "stochastic/test_axes.py::test_what_lies_past_a_flat_or_a_slow_axis[40653]",
    ),
    "sweep of an axis": Guard(
        "stochastic.grid.surpluses.Surpluses.sweep_norm",
        own_norm,
        "equations/test_roots.py::test_a_bend_in_the_bulk_counts_while_the_nodes_go_to_the_tails",
    ),
    "unopened indices": Guard(
        f"{GRID}.GridControl._unopened",
        returning([]),
        "stochastic/test_axes.py::test_what_lies_past_a_flat_or_a_slow_axis[40653]",
    ),
    "flat indices": Guard(
        f"{GRID}.GridControl._turns_flat",
        returning(False),
        "stochastic/test_axes.py::test_what_lies_past_a_flat_or_a_slow_axis[40653]",
    ),
    "variables without a main effect": Guard(
        f"{GRID}.GridControl._of_idle_variables",
        lambda usual: lambda control, batch, misfits, *others: 0 * misfits,
        "idle-variables 5",
    ),
    "safety on their products": Guard(f"{GRID}.SKEWED", to(1.0), "idle-variables 16"),
    "unresolved margin": Guard(
        f"{GRID}.RESOLVED",
        to(1e100),
        "adaptive/test_peaks.py::test_the_flank_of_a_peak_that_no_formula_shows_is_not_trusted_under_atol",
    ),
    "interactions at the worst point": Guard(
        "stochastic.grid.random_points.INTERACTING",
        to(1),
        "stochastic/test_axes.py::test_what_happens_only_in_rare_pieces_is_found",
    ),
    "checks in rare parts": Guard(
        "stochastic.grid.random_points.in_rare_parts",
        returning(None),
        "stochastic/test_axes.py::test_what_happens_only_in_rare_pieces_is_found",
    ),
    "safety on inactive groups": Guard(
        "stochastic.grid.inactive.GROUP_SAFETY", to(1.0), "functions 5000679"
    ),
    "checks at rare events": Guard(
        "stochastic.grid.rare_check.unseen_error",
        returning(0.0),
        "stochastic/test_sampling.py::test_a_smooth_step_that_no_node_meets_is_found",
    ),
    "safety on rare events": Guard(
        "stochastic.grid.rare_check.RARE",
        to(1.0),
        "stochastic/test_sampling.py::test_a_rare_excess_whose_few_test_points_are_too_low",
    ),
    "narrow windows": Guard(
        "stochastic.grid.rare_check.misses_window",
        returning(False),
        "adaptive/test_peaks.py::test_a_window_on_a_background_is_found_though_no_solve_differs",
    ),
    "checks at peaks": Guard(
        "stochastic.grid.mass_check.at_the_peaks",
        no_mass_error,
        "adaptive/test_peaks.py::test_a_damping_that_matters_only_on_a_peak_is_checked_there",
    ),
    "checks at resonances": Guard(
        "stochastic.grid.mass_check.at_resonances", no_mass_error, "resonances 5070"
    ),
    "safety on cut tails": Guard(
        "stochastic.tails.SAFETY",
        to(1.0),
        "stochastic/test_axes.py::test_the_remainder_bounds_a_tail_and_costs_ordinary_laws_nothing",
    ),
    # The choice of rule
    "a blind grid": Guard(
        "stochastic.grid.rule.UNEXPLAINED",
        to(1e100),
        "adaptive/test_sampled_runs.py::test_a_rare_overload_of_two_variables",
    ),
    "a stalled grid": Guard(
        "stochastic.grid.rule.GridRule._has_stalled",
        returning(False),
        "adaptive/test_peaks.py::test_sampling_is_not_blamed_for_the_stall_of_the_grid_before_it",
    ),
    "a crawling grid": Guard(
        "stochastic.grid.rule.GridRule._crawls_at_window", returning(False), "hidden-window 81"
    ),
    "margin on first forecasts": Guard(
        "stochastic.choice.FIRST_MARGIN", to(1), "functions 5000159"
    ),
    "dear sampling": Guard(
        "stochastic.choice.SAMPLES_PER_POINT",
        to(np.inf),
        "stochastic/test_axes.py::test_a_young_grid_stays_if_sampling_is_dear[70867]",
    ),
    "patience with the grid": Guard(
        "stochastic.choice.PATIENCE",
        to(np.inf),
        "stochastic/test_choice_of_rule.py::test_sampling_is_tried_in_the_end_however_dear_it_is_forecast",
    ),
    "a grid slower than sampling": Guard(
        "stochastic.choice.CRAWLING",
        to(np.inf),
        "adaptive/test_sampled_runs.py::test_a_loose_spread_in_many_variables_does_not_crawl_on_the_grid",
    ),
    # Sampling
    "unseen sets": Guard(
        "stochastic.sampling.terms.UNSEEN",
        to(0.0),
        "stochastic/test_reliability.py::test_the_bar_covers_a_known_statistic"
        "[a thin band in the bulk]",
    ),
    "unseen jumps": Guard("stochastic.sampling.terms.JUMP", to(0.0), "exact-step 16"),
    "heavy tails": Guard("stochastic.sampling.terms.has_mean", returning(True), "resonances 5029"),
    "the control's excess": Guard(
        "stochastic.sampling.summands.Summands.predicted",
        without_excess,
        "stochastic/test_sampling.py::test_a_control_does_not_run_off_where_a_feature_nears_zero[4000737]",
    ),
    "floor for steep goals": Guard(
        "stochastic.sampling.steepness.Steepness.largest", returning(0.0), "step-of-a-poor-fit 27"
    ),
    "hits in rare events": Guard(
        "stochastic.sampling.sampler.DENSE_HITS", to((0, 0)), "rare-overload 18"
    ),
    # Tails
    "wider interval": Guard(f"{TAIL}.survival.WIDER", to(1.0), "plane-limit 52"),
    "exploring checks": Guard(f"{TAIL}.checks.EXPLORING", to(1e-3), "late-mode 52"),
    "checks at borders": Guard(
        f"{TAIL}.checks.BORDER",
        to(0.0),
        "kinked-tails 18019",
    ),
    "what the checks miss": Guard(
        f"{TAIL}.checks.Checks.unseen",
        returning(0.0),
        "faint-ripple 10",
    ),
    "outlying misfits": Guard(f"{TAIL}.checks.OUTLYING", to(1e100), "kinked-tails 18048"),
    "pursuit of misfits": Guard(
        f"{TAIL}.pursuit.pursued",
        no_pursuit,
        "adaptive/test_hidden_failures.py::test_a_weak_resonance_on_a_slope_is_not_ruled_out_before_a_solve_has_met_it[2--0.4]",
    ),
    "stray failures": Guard(
        f"{TAIL}.pursuit.stray_mass",
        returning(0.0),
        "adaptive/test_hidden_failures.py::test_a_weak_resonance_on_a_slope_is_not_ruled_out_before_a_solve_has_met_it[2--0.4]",
    ),
    "regions of the search": Guard(
        f"{TAIL}.search.ROUGHLY",
        to(0.0),
        "stochastic/test_reliability.py::test_the_bar_covers_a_known_statistic"
        "[a thin band in the bulk]",
    ),
}
