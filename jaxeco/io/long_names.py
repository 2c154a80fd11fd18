"""What each variable of a result is, as the CF attribute `long_name`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

_LONG_NAMES = {
    # Coordinates
    "attractor": "attractor number",
    "branch": "branch number",
    "column": "state of a matrix column",
    "control": "control name",
    "crossing": "boundary point number",
    "curve_time": "time along the fitted curve",
    "equilibrium": "equilibrium number",
    "flow_x": "first state of the phase plane",
    "flow_y": "second state of the phase plane",
    "free": "fitted quantity",
    "interval": "time between pulses",
    "other": "other fitted quantity",
    "output": "output name",
    "param": "parameter name",
    "piece": "number of the piece of the schedule",
    "premise": "premise name",
    "pulse": "time of the pulse",
    "side": "low or high side",
    "special": "bifurcation point number",
    "state": "state name",
    "strength": "spectral norm of the pulse gain",
    "time": "time",
    "wrt": "quantity that the derivative is taken with respect to",
    # Trajectories
    "status": "how the computation ended",
    "trajectory": "state over time",
    "extinction_time": "time at which the population first reached zero",
    "sensitivity": "derivative of the state",
    "elasticity": "relative change in the state per relative change in the quantity",
    # Outputs
    "outputs": "value of the output",
    "output_mean": "time mean of the output on the attractor",
    "output_min": "minimum of the output on the attractor",
    "output_max": "maximum of the output on the attractor",
    "output_sensitivity": "derivative of the output",
    "output_elasticity": "relative change in the output per relative change in the quantity",
    # Global sensitivity
    **{
        prefix + name + suffix: limit + text.format(quantity)
        for prefix, quantity in (("", "state"), ("output_", "output"))
        for name, text in (
            ("first_order", "first-order Sobol index of the {}"),
            ("total_order", "total Sobol index of the {}"),
            ("prcc", "partial rank correlation of the {} with the input"),
        )
        for suffix, limit in (
            ("", ""),
            ("_low", "lower 95% confidence limit of the "),
            ("_high", "upper 95% confidence limit of the "),
        )
    },
    "mean": "mean of the state over the ranges",
    "variance": "variance of the state over the ranges",
    "effective_count": "number of members that carry the variance of the state",
    "output_variance": "variance of the output over the ranges",
    "output_effective_count": "number of members that carry the variance of the output",
    "output_undefined": "number of members that have not failed, but whose output is not finite",
    "failed": "number of members that failed before this time",
    "failure": "number of the member that failed",
    "failure_time": "time at which the member failed",
    "failure_point": "inputs of the member that failed",
    # Attractors and basins
    "kind": "kind of attractor",
    "stable": "whether it is stable",
    "period": "period of the closed orbit",
    "forcing_period": "period of the forcing",
    "lyapunov": "largest Lyapunov exponent",
    "lyapunov_error": "twice the standard error of the exponent of chaos",
    "survives": "whether the population persists",
    "state_mean": "time mean on the attractor",
    "state_min": "minimum on the attractor",
    "state_max": "maximum on the attractor",
    "state_peaks": "local maxima on the attractor, or states once in each forcing period",
    "basin": "attractor reached from the initial condition",
    "label": "description of the attractor",
    "fraction": "share of initial conditions in the basin",
    "fraction_low": "lower 95% confidence limit of the share",
    "fraction_high": "upper 95% confidence limit of the share",
    "orbit": "points on the attractor",
    "exists": "whether the attractor exists at these parameter values",
    "change_attractor": "attractor that appears or vanishes",
    "change_kind": "whether the attractor appears or vanishes",
    "change_along": "parameter along which the change happens",
    "change_params": "parameter values at the change",
    "change_error": "error in the position of the change",
    # Resilience, boundaries and entropy
    "return_time": "inverse of the slowest rate of recovery",
    "reactivity": "fastest growth rate of a small displacement",
    "amplification": "largest growth factor of a small displacement",
    "amplification_time": "time of the largest amplification",
    "settling_time": "median time to settle on the attractor",
    "minimal_shock": "length of the shortest displacement that leaves the basin",
    "shock_kind": "kind of minimal shock",
    "shock_checked": "whether the minimal shock passed its check",
    "shock_target": "attractor reached after the minimal shock, or -1",
    "shock_outcome": "outcome of the minimal shock",
    "shock_direction": "direction of the minimal shock",
    "shock_origin": "point of the attractor from which the minimal shock starts",
    "safe_radius": "length within which every shock tried came back",
    "note": "remark on the measures",
    "error": "half-width of the bracket round the boundary point",
    "along": "state that was bisected",
    "between": "attractor reached on each side, or -1",
    "outcome": "long-run outcome",
    "basin_entropy": "mean Gibbs entropy of all boxes",
    "boundary_entropy": "mean Gibbs entropy of boxes with more than one outcome",
    "boundary_share": "share of boxes with more than one outcome",
    "fractal": "whether the boundary entropy exceeds log 2",
    "box_entropy": "Gibbs entropy of the box",
    # Equilibria and bifurcations
    "point": "state at the equilibrium",
    "jacobian": "Jacobian matrix",
    "eigenvalue_real": "real part of the eigenvalue",
    "eigenvalue_imag": "imaginary part of the eigenvalue",
    "invasion_rate": "per capita growth rate of an absent population",
    "R0": "basic reproduction number",
    "disease_free_state": "state at the disease-free equilibrium",
    "frame": "limits of the phase portrait",
    "flow": "rates of change over the phase portrait",
    "curve_kind": "kind of curve in the phase portrait",
    "curve_path": "states along the curve",
    "n_equilibria": "number of feasible equilibria",
    "n_stable": "number of stable equilibria",
    "n_undetermined": "number of equilibria of undetermined stability",
    "regime": "stable communities",
    "special_kind": "kind of bifurcation",
    "special_params": "parameter values at the bifurcation",
    "special_state": "state at the bifurcation",
    "special_l1": "first Lyapunov coefficient at the bifurcation",
    "special_period": "period at the bifurcation",
    "special_branch": "branch on which the bifurcation lies",
    "special_gradient": "derivative of the position of the bifurcation",
    "branch_kind": "kind of branch",
    "branch_present": "whether the state is present on the branch",
    "branch_start": "how the branch starts",
    "branch_end": "how the branch ends",
    "node_branch": "branch on which the node lies",
    "node_params": "parameter values at the node",
    "node_state": "state at the node, or its mean over the cycle",
    "node_min": "minimum over the cycle",
    "node_max": "maximum over the cycle",
    "node_period": "period at the node",
    "node_l1": "first Lyapunov coefficient at the node",
    "node_stable": "whether the node is stable",
    "node_eigenvalue_real": "real part of the eigenvalue",
    "node_eigenvalue_imag": "imaginary part of the eigenvalue",
    "node_multiplier_real": "real part of the Floquet multiplier",
    "node_multiplier_imag": "imaginary part of the Floquet multiplier",
    # Optimal control
    "cost": "cost of the best policy",
    "converged": "whether the optimisation converged",
    "optimality": "residual of Pontryagin's condition",
    "feasible": "whether the policy meets every limit",
    "violation": "largest violation of a limit",
    "starts_agree": "whether all first guesses led to the same cost",
    "start_cost": "cost reached from the first guess",
    "schedule": "value of the control in the piece",
    "sample_cost": "cost for the sample",
    "uncontrolled": "state over time without control",
    "costate": "adjoint variable",
    "pulse_control": "value of the control at the pulse",
    "before_pulse": "state just before the pulse",
    "after_pulse": "state just after the pulse",
    # Fitting
    "estimate": "least-squares estimate",
    "std_error": "standard error of the estimate",
    "identifiable": "whether the data determine the quantity",
    "at_bound": "whether the estimate is at a bound",
    "correlation": "correlation between estimates",
    "sum_of_squares": "residual sum of squares",
    "restart_sum_of_squares": "residual sum of squares of the restart",
    "observed": "observed value",
    "residual": "observed less fitted value",
    "curve": "fitted trajectory",
    # Impulsive certificates
    "certified": "whether extinction is certified",
    "verdict": "certified or not certified",
    "reason": "reason for the verdict",
    "margin": "margin of the criterion, negative where it holds",
    "margin_squared": "margin with the squared norm of the pulse",
    "margin_paper": "margin with the plain norm of the pulse",
    "radius": "norm of the initial conditions that the certificate covers",
    "start_covered": "whether the certificate covers the model's initial condition",
    "growth_rate": "bound on the growth rate of the Lyapunov function",
    "pulse_norm": "spectral norm of the pulse map",
    "longest_interval": "longest certified time between pulses",
    "shortest_interval": "shortest certified time between pulses",
    "weakest_strength": "weakest certified strength",
    "direction": "pulse gain over its strength",
    "box": "range of the state in which the fuzzy form holds",
    "bounds": "bounds of the premise",
    "reached": "extremes of the premise met at actual states",
    "bounds_method": "how the bounds were found",
    "bounds_validity": "whether the bounds are proved",
    "rule_matrix": "matrix of the fuzzy rule",
    "rule_growth_rate": "growth rate under the fuzzy rule",
    "start_outcome": "long-run outcome from the model's initial condition",
}
_BY_QUESTION = {
    ("equilibria", "kind"): "kind of equilibrium",
    ("global_sensitivity", "wrt"): "input that is drawn from a range",
    ("global_sensitivity", "output_mean"): "mean of the output over the ranges",
    ("basin_boundary", "point"): "state on the basin boundary",
}
# `_FillValue` or `missing_value` would make xarray read the whole map as floats.
_NO_BASIN = {"valid_min": np.int32(0), "comment": "-1 is no attractor; `status` says why"}


def attributes(question: str, name: Any) -> dict[str, Any]:
    """The CF attributes of one of a question's own variables, or of a parameter or start."""
    text = _BY_QUESTION.get((question, name)) or _LONG_NAMES.get(name, name)
    return {"long_name": text, **(_NO_BASIN if name == "basin" else {})}


def annotated(result: xr.Dataset, meanings: Mapping[str, str]) -> xr.Dataset:
    """`result`, described in place. `meanings` name the model's own coordinates."""
    for name, variable in result.variables.items():
        if name in meanings and name in result.coords and variable.dtype.kind == "f":
            variable.attrs["long_name"] = meanings[str(name)]
        elif "long_name" not in variable.attrs:
            variable.attrs.update(attributes(result.attrs["question"], name))
    return result
