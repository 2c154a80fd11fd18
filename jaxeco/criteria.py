"""The thresholds that decide a verdict. Every result records them, as its attribute `criteria`.

Numbers that only steer a search, and so cost time but cannot change what is accepted, stay beside
their code. "Of the range" means in units of the orbit's range, with populations as logarithms.
"""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Criteria:
    """Each threshold, with its meaning and the reason for its size."""

    # The end of an orbit
    extinction_steps: int = 256
    """An extinction within this many smallest steps has happened; no step could come closer."""
    sublinear_loss: float = 1.00001
    """Loss per capita must rise by this factor with rarity, or zero is never reached."""
    blow_up: float = 1e-4
    """Relative growth in a smallest step that makes a failure `unbounded`, and not `stalled`."""
    far_grown: float = 1e6
    """Where diffrax steps, growth by this factor makes a failure `unbounded`."""
    heteroclinic_depth: tuple[float, float, float] = (-30.0, -1e5, -1e7)
    """Logarithms: a trough worth following; and two in a row that are deeper than any cycle's."""
    taking_turns: tuple[float, float] = (-1e3, -1e4)
    """Logarithms: a species that returns from the first takes turns; any orbit at the second is
    followed. Troughs that grow geometrically pass both some turns before the depths above."""
    deepening: float = 1.02
    """Troughs that deepen by this factor between windows are followed. A cycle's level off."""
    lost_depth: float = -1e15
    """A map's population with a lower logarithm reads as zero: no growth could change that."""
    hopeless_depth: float = -1e9
    """With a logarithm this low and no verdict, time is too coarse for more steps to help."""
    escape_windows: int = 4
    """An orbit that grew no less in each of so many windows may be escaping, and is tested."""
    no_less_growth: float = 0.9
    """The share of the last window's growth that counts as no less, since windows end mid-turn."""
    escape_leaps: tuple[float, ...] = (2.0, 1e2, 1e4, 1e8, 1e16)
    """It must go on growing when carried this many times further out. A far attractor stops it."""

    # Switches
    sliding: float = 1e-10
    """An orbit this near a surface that attracts, relatively, slides: it is put back each step."""
    on_surface: float = 1e-7
    """An equilibrium this near a switching surface is on it, as `root` limits it."""
    same_surface: float = 1e4
    """Two switches that agree within so many roundings have one surface, written twice."""
    parallel: float = 1e-9
    """Unit normals, of surfaces or of level sets, that differ by less are one direction."""
    same_delay: float = 1e-6
    """Switches that coincide and then move apart by more than this share have no derivative."""
    endless: float = 100.0
    """A pulse that leaves the orbit within so many errors of location fires without end."""

    # Conserved totals
    conserved: float = 1e-12
    """A total whose rate is this small beside its terms, everywhere, is conserved: rounding."""
    total_coefficient: float = 1e-11
    """A total's coefficient this near zero, or a short decimal, is that: the error of its fit."""
    declared_total: float = 1e-6
    """The same for a declared one at the start, which may be typed to only so many digits."""
    same_total: float = 1e-9
    """Members whose totals are this close share traps, and their attractor is not a family."""

    # Equilibria
    rounding: float = 2e-15
    """A rate this small beside its terms is zero: about ten roundings."""
    balanced: float = 1e-9
    """At a simple root every rate is this small beside its terms, with a margin over rounding."""
    far_root: float = 1e10
    """A singular point this many times the states' scale is refused: rounding could hide a leak."""
    root: float = 1e-7
    """The relative Newton step and residual of a root. A double root has only half the digits."""
    vanished: float = 1e-4
    """A population that Newton's method shrinks by this factor is absent from the root."""
    same_root: float = 2e-6
    """Roots this close are one, since a double root is located no more sharply."""
    same_degenerate_root: float = 1e-4
    """The same for roots with a singular Jacobian, which may be triple."""
    signed_zero: float = 1e-15
    """A signed state this small beside its scale is zero at an equilibrium: a few roundings."""
    singular_condition: float = 1e13
    """A normal matrix this ill-conditioned is singular: near the limit of float64."""
    unfelt_state: float = 1e-12
    """A column or singular value of a scaled Jacobian below this is rounding, and no slope."""
    boundary_root: float = 1e-9
    """A root with an unfelt population this small beside its scale is the boundary's again."""
    widest_blur: float = 1e-3
    """Rounding moves no isolated root further: a triple one by about a fiftieth of this."""
    continuum_step: float = 0.01
    """A root that is still found half this far along the flattest direction is in a continuum."""
    trace: float = 1e-60
    """The size of an absent species for derivatives: negligible, yet its cube is a float."""
    same_jacobian: float = 1e-6
    """Jacobians from two ways of nearing zero must agree this well, or the point is singular."""
    same_rate: float = 1e-3
    """So must two estimates of a rare species' growth rate, or it has no limit."""
    zero_eigenvalue: float = 1e-7
    """A real eigenvalue this small beside the fastest rate is zero, as `root` limits it."""
    small_eigenvalue: float = 1e-5
    """One this small is zero too, if rounding in its root could change it by a quarter."""
    zero_real_part: float = 1e-10
    """The same for a complex pair. Its root is simple, and so is known to nearly all digits."""
    focus: float = 1e-6
    """The share of imaginary part that makes a focus. A repeated real pair splits by less."""

    # Attraction to an equilibrium
    linear_region: float = 0.1
    """A Lyapunov level set must be this small, relatively, for a few points to speak for it."""
    contraction: float = 0.5
    """It must shrink at this share of its linear rate, which leaves a margin between points."""
    slow_spiral: float = 20.0
    """Frequency over damping beyond which contraction is judged over a whole turn."""
    arrival: float = 10.0
    """Within this many tolerances of a root a member is at it: steps cannot bring it closer."""
    creep_distance: float = 0.01
    """How near a non-hyperbolic root a member must be for one power of the distance to lead."""
    creep_speed: float = 3.0
    """Its speed may be this many times what the slow direction explains, and no more."""
    creep_flatness: float = 1e-4
    """The root's eigenvalue may be positive by this share of the member's, through rounding."""
    at_rest: float = 1e-6
    """An orbit of smaller relative range is not moving: ten times the error of a step."""
    sink_growth: float = 3.0
    """E-folds that a perturbation may gain at a singular sink, beyond growing as the steps do."""
    constant: float = 1e-7
    """A state with a smaller relative range has no peaks and no period: below `at_rest`."""

    # Dying out
    rare: float = 7.0
    """A species this many e-folds below its largest size may be dying out: about a thousandth."""
    falling: float = 0.3
    """Its peak must also have fallen by so many e-folds since the last window, unlike a cycle's."""
    steady_fall: float = 0.25
    """Far rarer, it must fall at the same rate within this share. Past a saddle it does not."""

    # Cycles
    near_return: float = 0.1
    """A return this near, of the range, is shot at, and its cycle may lie this far off."""
    whole_turn: float = 1.999
    """An angle whose range is this many times pi rotates; steps may just miss its ends."""
    commensurate: float = 2e-15
    """Intervals whose ratio is this near a whole number have a common period: ten roundings."""
    periodic_forcing: float = 1e-7
    """Forcing that differs by more for each period passed has not the period it declares."""
    periodic_output: float = 1e-10
    """An output that differs by less for each period passed repeats, and so has a mean."""
    slow_swing: float = 0.02
    """A slow state's cycle may lie further off, by up to the inverse of this: five drifts."""
    exact_return: float = 2e-3
    """A return this near is as good as exact, since that is the error of interpolation."""
    exact_turns: int = 4
    """An unstable cycle must fit into a window more times than this. Chaos too returns once."""
    same_return: tuple[float, float] = (1e-2, 1e-5)
    """An earlier return this near suggests a shorter period: if interpolated, and if exact."""
    shorter_period: float = 0.75
    """It must come within this share of the period: between a half and the return at the end."""
    closed: float = 1e-9
    """The gap, of the range, of a closed orbit. A spiral that loses less in a turn is neutral."""
    polished: float = 1e-6
    """Its last Newton step must be this small too, or a multiplier near 1 hides a larger error."""
    collapsed: float = 0.5
    """A closed orbit of a flow with less than this share of the range is an equilibrium."""
    linear_reach: float = 0.25
    """The first Newton step must be right within this share, so that the member is captured."""
    neutral_multiplier: float = 1e-6
    """By shooting, a multiplier this near the unit circle is on it; it is known no better."""
    stable_multiplier: float = 1e-9
    """By collocation, multipliers this far inside the unit circle make a cycle stable."""
    faintest_multiplier: float = 1e-9
    """The least contraction that one integration resolves beside a neutral direction."""
    missing_volume: float = 5.0
    """Multipliers whose product is so many e-folds below the determinant's are all rounding."""
    on_cycle: float = 1e-5
    """A member that stays this near an unstable cycle is held by an invariant subspace."""
    same_range: float = 0.01
    """Its window's range must then be the cycle's, within this share."""
    same_cycle: float = 1e-4
    """A cycle of shorter period this near is the same one, gone round fewer times."""
    longest_subharmonic: int = 8
    """Forcing periods of an orbit that a stability map lists: three doublings, as in a diagram."""
    homogeneous: float = 1e-3
    """Traces grow linearly if no slope is negative, and they sum to 1, within this: their error."""

    # Chaos and tori
    long_window: int = 5000
    """Steps in a window that may show chaos or a torus: some hundreds of turns."""
    stretched: float = 30.0
    """After so many e-folds of growth, even a rounding error would have shown."""
    steady_range: float = 0.3
    """The range may move this much between windows. Towards a heteroclinic cycle it grows."""
    steady_exponent: float = 0.5
    """The exponent may change by this share between windows, as finite-time estimates do."""
    chaos_stretches: int = 17
    """Further stretches that confirm chaos, so that most chaotic transients end within them."""
    chaos_copies: int = 8
    """They are shared among so many copies of the orbit, which leaves three in a row to each."""
    exponent_error: float = 0.05
    """More follow until twice the exponent's standard error is this share of it."""
    regular_growth: float = 3.0
    """A stretch with fewer e-folds of growth is regular."""
    regular_stretches: int = 3
    """So many of those in a row end a transient, since intermittent chaos has calm spells too."""
    repeating_peaks: float = 1e-3
    """Peaks that repeat within this share of their range are not those of chaos."""
    same_mean: float = 2e-5
    """Weighted means this close, of the range, repeat. They converge fast only without chaos."""
    kick: float = 0.01
    """The displacement, of the range, from which an orbit must return to a torus."""
    kept_mean: float = 0.02
    """On a continuum a kicked orbit's means drift by under this share of the kick's effect."""
    level_growth: tuple[float, float] = (2.0, 8.0)
    """E-folds that a transverse perturbation may gain or lose on a torus: lately, and in all."""
    torus_core: float = 0.3
    """An attracting cycle this near, of the range, makes a thin torus a slow spiral."""
    sliding_multiplier: float = 0.1
    """A close return on a torus has a multiplier this near 1. After period doublings none is."""

    # The identity of attractors
    same_equilibrium: tuple[float, float] = (1e-7, 1e-3)
    """Equilibria this close are one attractor: if hyperbolic, and if not, when roots are rough."""
    same_period: float = 1e-5
    """Cycles must agree this well in period, with a wide margin over the error of 1e-9."""
    same_extent: float = 1e-3
    """And this well in their extremes, which are interpolated to about 1e-5."""
    adopted: float = 0.1
    """An attractor whose range is this near that of one known from elsewhere is that one."""
    same_cloud: float = 2.0
    """Their orbits must come within this many gaps between sampled points, unlike mirror images."""
    carried: float = 0.15
    """The most that a mean may move in a small step of the parameters. More is a jump."""
    same_family: float = 0.005
    """Attractors at other totals whose ranges agree within this share are carried as one."""
    trap_margin: float = 0.9
    """The share of a checked ellipsoid that is trusted, since only some points were checked."""
    trap_approach: float = 0.25
    """Every trial start in a tube must close in to this share of its distance."""
    trap_visits: int = 3
    """Visits in a row to the tube of a torus or of chaos, which an orbit may only be crossing."""

    # Resilience
    shock_margin: float = 1e-4
    """A shock is checked this share to either side: the precision of the search in ten species."""
    no_shock: float = 1e-9
    """A shock this small a share of a state's size is none, being below the error of a step."""

    # Global sensitivity
    resolved_spread: float = 30.0
    """A quantity varies if its spread is this many errors. Error is then 0.1% of its variance."""
    visible_spread: float = 1e-3
    """A state that does not, yet spreads over this share of its size, is lost in error."""
    tied_ranks: tuple[float, float] = (100.0, 1e-3)
    """Values are ranked to so many tolerances, but no more coarsely than this share of a spread."""
    unexplained_ranks: float = 1e-12
    """Ranks with less of their variance left by the other inputs have none left: rounding."""
    resolved_ranks: float = 5.0
    """If the other inputs fix a rank to within so many places, a PRCC may be far too near zero."""
    effective_count: float = 20.0
    """With the variance in fewer members, Sobol intervals cover much less than they should."""

    # Bifurcations
    test_noise: tuple[float, float, float] = (1e-10, 1e-12, 1e-13)
    """Rounding in the tests for a fold, a real part and an invasion rate. Less has no sign."""
    vertical_family: float = 1e-4
    """Where a family moves its parameter less, as canards do, a multiplier at 1 is a fold: the turn
    is below the error of collocation, and a crossing of branches would not stand still."""
    multiplier_noise: float = 1e-8
    """The same for the tests on multipliers, which the mesh limits."""
    same_multiplier: float = 1e-2
    """Multipliers are trusted if more rounding, and Liouville's formula, agree this closely."""
    true_zero: float = 1e-3
    """A test must fall to this share of its size at the ends, or its change of sign is a pole."""
    together: float = 1e-4
    """Two tests with zeros this close have found one point, since a crossing is ill-conditioned."""
    same_point: float = 1e-6
    """Points of one kind this close are one: a hundred times the error of locating them."""
    at_edge: float = 1e-5
    """A path that halts this near the end of a range has reached it. The model is often degenerate
    there, as it is at the tip of an Arnold tongue, where the forcing vanishes."""
    hopf_frequency: float = 1e-7
    """A pair with a smaller imaginary part beside the fastest rate may be real."""
    second_null: float = 1e-6
    """A second singular value this small beside the fastest rate is zero too, as by symmetry."""
    neutral_invasion: float = 1e-8
    """An invasion rate this small beside the fastest rate is the one that a branch point annuls."""
    imperfection: float = 1e-9
    """Branches whose unfolding parameter is larger do not cross: above the error of Newton."""
    unit_modulus: float = 1e-4
    """A complex pair this near the unit circle makes a torus point; a real pair does not."""
    halted_parameter: tuple[float, float] = (1e-7, 1e-4)
    """A parameter this slow ends a branch at a face or infinity: if it could go on, and if not."""
    far_out: tuple[float, float] = (3.0, 1.0)
    """Likewise, how far from its scale a state must then be, in units of four e-folds."""
    farthest_state: float = 60.0
    """In those units, 1e104: a branch ends there whatever its parameter does, or cubes overflow."""
    deepest_trough: float = -160.0
    """And about 1e-280: a family of cycles ends at such a trough, before the floats do."""
    running_off: float = 1e-3
    """A state takes part in such an end if it moves at this share of the fastest's speed."""
    zero_coefficient: float = 1e-9
    """A normal-form coefficient this small beside its terms is zero: the error of the point."""
    halted_family: tuple[float, float] = (1e-6, 1e-4)
    """The parameter's way left to an infinite period: if the family could go on, and if not."""
    slowed_family: tuple[float, float] = (2.0, 1.1)
    """Its period must have grown so many times: if it began small, and if maybe slow already."""
    lingering: tuple[float, float] = (1e-5, 1e-3)
    """The slowest over the fastest speed on such a cycle, likewise. A canard does not linger."""
    newborn_multiplier: float = 0.5
    """A doubled cycle is first taken with a multiplier this near 1: far from doubling again."""
    merged_cycle: float = 5e-5
    """A cycle this near two turns of a shorter one is that: nearer, its equations are singular."""
    shrunk_cycle: float = 1e-3
    """A family that shrinks below this amplitude, and half its first, has met a Hopf point."""
    closed_family: float = 0.03
    """A step that passes its first cycle within this share of its length, its sag, closes it."""
    same_end: float = 1e-3
    """Families that reach a face this close together are one, since each stops a little short."""
    seed_return: float = 1e-2
    """An orbit that returns this near is tried as a cycle, unless it is as near a known one."""
    faded: float = 1e-40
    """A population below this share of its scale for many periods is absent from a seed."""
    faint_cycle: tuple[float, float] = (5e-3, 3e-2)
    """The amplitude at which a curve of cycles has met an equilibrium or a shorter cycle: if it
    could go on, and if not. A multiplier is then within its square of 1, and soon within noise."""
    on_curve: float = 1e-5
    """The checked multipliers of each node of a curve must meet its test this well."""
    same_curve: float = 1e-3
    """A cycle this near a curve, beyond the sag of a chord, is on it: ten errors of a long one."""
    meeting_curves: float = 0.04
    """Of the ranges: a curve that stops this near another, about one step, is taken to meet it."""
    homoclinic_drift: float = 1e-4
    """A long cycle stands for an infinite period if the parameters would move by less than this
    share of their ranges, were its period e times as long. What is left to go is smaller still."""
    homoclinic_approach: tuple[float, float] = (1e-2, 5e-2)
    """It must also come this near an equilibrium, of its range; and it rests within this of one."""
    resting_share: tuple[float, float] = (0.02, 0.8)
    """Of the time that a longer period adds: what a place must take to count, which one that is
    only passed does not; and what all must take, or the curve's kind is undecided."""

    # Optimal control and fitting
    feasible: float = 1e-5
    """The violation of a limit that is aimed for, at any time, in units of its level."""
    resolved_cost: float = 2e-6
    """The most that halving the step may change a cost, over its scale: below the tolerance."""
    passing: float = 10.0
    """A policy has converged within this many times each aim, since the check is independent."""
    same_cost: float = 1e-3
    """Costs that differ by more, over their scale, are other optima: a hundred tolerances."""

    # Noise
    step_bias: float = 0.005
    """The default step's bias in a probability, or over a state's spread: about the sampling error
    of 40,000 paths."""
    gross_bias: float = 0.1
    """The caller's own step is remarked on if its bias is surely above this, in the same terms."""
    least_spread: float = 0.05
    """Of a state's mean, where its spread is less: nearly noiseless paths need no tiny step."""
    overshooting: float = 0.01
    """A step that overshoots on more than this share of the paths is too long."""
    fatal_loss: float = 1e6
    """Loss per capita in a step, at 1e-100 of a population's size, by which it really ends."""
    small_count: int = 32
    """Events that change a count of less than so many times their effect do not leap."""
    leap_loss: float = 0.25
    """Of a count, that a leap may expect to take. One of 32 is then overdrawn once in 1e10."""
    negative_rate: float = 1e-12
    """A reaction's rate that is negative by less than this share of them all is rounding."""
    whole_count: float = 1e-9
    """A count this near a whole number, over its root, is whole: as 0.1 * 30 is."""

    # Fitting
    fit_gain: tuple[float, float] = (1e-11, 1e-6)
    """The share of the sum of squares left to gain at convergence; and once no step gains it."""
    same_deviance: float = 1e-2
    """Fits this close in twice the log-likelihood are equally good: a tenth of a standard error."""
    exact_fit: float = 1e-6
    """An estimated scatter is at least this share of the data: a thousand errors of a step."""
    scatter: float = 1e3
    """A spread this many times the least possible is real, so an exact series is suspect."""
    unfelt: float = 1e-8
    """An unknown with this share of the largest effect has none, within integration error."""
    confounded: float = 1e-6
    """A singular value of the scaled Jacobian this small is zero within integration error."""
    in_confounding: float = 1e-3
    """An unknown with this share in a direction that the data do not see is not identified."""
    inflation: float = 300.0
    """An error that collinearity inflates by more than this is of an unidentifiable value."""
    rival_fit: float = 3.0
    """An equally good fit this many standard errors away is another answer, and is remarked on."""
    unsettled_refits: float = 0.01
    """So is this share of a bootstrap not converging, since it could move the limits' tails."""
    overdispersed: float = 1e-3
    """Scatter this improbable under the stated errors is remarked on: seldom by chance."""
    excess_variance: float = 1.5
    """It must also scatter this many times more than allowed, since long series pass any test."""
    profile_limit: float = 1e-4
    """A profile's limit is located to this many standard errors."""

    # Fuzzy models
    exact_form: float = 1e-10
    """Rules must give the model's rates within this share of their terms: ample for rounding."""
    runaway_premise: float = 1e3
    """With no proved bound, a premise that reaches this many times its sample's is unbounded."""
    at_origin: float = 1e-6
    """A signed state within this share of its start has gone to zero, as `at_rest` limits it."""


CRITERIA = Criteria()
