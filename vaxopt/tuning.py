"""Every threshold that steers a replay or a solve, with its reason. Shares are relative."""

from dataclasses import dataclass
from math import inf


@dataclass(frozen=True)
class Tuning:
    # --- What a status means
    agreement: float = 1e-4  # limits hold, and the NLP matches the replay, this closely
    supply_tolerance: float = 1e-11  # a supply is never exceeded but by floating point
    stock_noise: float = 1e-14  # what running totals of a stock lose to floating point
    nearness: float = 1e-3  # a limit binds when the plan comes this near to it
    same_cost: float = 1e-5  # IPOPT's tolerance leaves about this much between equal optima
    rounding_loss: float = 1e-3  # whole doses may cost this much of an optimum
    small_step: float = 1e-3  # of each decision's scale, in the first-order check
    most_check_entries: int = 60_000  # of its dense rows, which slow the linear programme
    most_check_work: float = 1e8  # operations of its backward passes; beyond, it is left out

    # --- Warnings and evidence
    followed: float = 1.0  # of the horizon again: long enough for a postponed wave to show
    lost_gain: float = 0.25  # of a gain; less would not change a decision
    head_count: float = 100.0  # with fewer in all, compartments hold shares, not people
    reciprocal: float = 0.25  # surveyed contacts between groups miss their other end less often
    lopsided: float = 2.0  # times as often as if transposed; true of 1 in 187 published matrices
    as_good: float = 1e-3  # plans this near differ by less than any model's inputs are known
    quite_otherwise: float = 0.2  # of a control's largest value
    most_people_a_dose: float = 2.0  # a unit of a control that moves more is a rate, and no dose
    most_rules_drawn: int = 3  # more lines cannot be told apart
    most_points_drawn: int = 800  # more cannot be seen

    # --- Simulation
    replay_tolerance: float = 1e-9  # so that the replay's own error never counts
    rule_tolerance: float = 1e-7  # a rule reads the state only to share doses out
    sequel_tolerance: float = 1e-7  # past the horizon, a plan is only drawn and warned of
    guess_tolerance: float = 1e-5  # a first guess and its scales may be rough
    lookahead_tolerance: float = 2e-3  # a heuristic only ranks plans
    emptying_days: float = 1e-4  # a source that runs out is empty this soon, with no corner
    corner_rounding: float = 1e-3  # the same for a pulse, in the optimiser's equations
    looks_a_day: int = 8  # for the days on which a switch on time flips
    most_dense_states: int = 400  # a dense Jacobian grows with their square
    most_samples: int = 4_000_000  # numbers that a trajectory keeps between whole days
    numbers_at_once: int = 400_000  # keeps the parts of a wide formula in the cache
    most_couplings: int = 4_000_000  # a sum that could add more entries stays out of the Jacobian
    first_step: float = 1.0  # days; an epidemic mostly allows it, and its error tells what would do
    short_step: float = 0.02  # days; with longer ones, explicit steps win even on a stiff model
    steps_for_lsoda: int = 400  # short ones that cost what LSODA does for a stiff stretch
    steps_for_bdf: int = 5000  # and what sparse BDF does while many groups empty
    head_start: float = 0.25  # of those may come at once, as where a source empties
    usual_replay_steps: int = 400  # between two samples; with more, LSODA may have missed stiffness
    most_replay_steps: int = 100_000  # between two samples; a model that needs more is at fault
    patience: int = 1500  # rates that LSODA may ask of a large model before it counts as stiff
    patience_a_day: int = 200  # and so many more for each day
    least_floor: float = 1e-290  # times a tolerance, it is still a floating-point number
    lead_in: float = 0.25  # days until a population that rose from nothing is held like the others
    brief_stretch: float = 2.0  # days; between such jumps, restarts cost more than steps
    most_ease: float = 20.0  # so there a population below its usual floor may err this much more
    shorter_steps: int = 6  # if none of these mends an overdraw, the step's length is not at fault
    switch_looks: int = 32  # a day; a briefer visit beyond a threshold may be missed
    chatter: float = 0.03  # days; for a switch that flips back so soon, sliding is as good
    most_flips: int = 2000  # of one switch in a day, beyond which it is given up
    most_counted: int = 100  # steps of a floor in a day; beyond, each is too small to locate
    rounding_trace: float = 1e-5  # of a supply: what a plan written to six figures may add

    # --- Settling
    looks_a_cycle: int = 730  # at a formula of time; the mean of a smooth season is then exact
    repetition: float = 1e-6  # two cycles that agree this closely are the same
    burn_in: float = 5.0  # years of the true course, which show the equilibrium that it seeks
    long_burn_in: float = 80.0  # years, a lifetime, where Newton's method finds no stable cycle
    cycle_tolerance: float = 1e-11  # so that a nudged parameter's effect stands out of the noise
    most_cycle_steps: int = 40  # Newton's method needs under ten where there is a cycle

    # --- Linear limits
    most_repeats: int = 32  # rows that repeat entries less often are cheaper written out
    long_total: int = 200_000  # entries; beyond, their memory counts for more than IPOPT's stocks
    few_repeats: int = 8  # which then pay from so many repeats
    time_pieces: int = 500  # in which a formula of time is read, so that no feature falls between
    points_a_piece: int = 9  # integrates each to the replay's accuracy
    meeting: float = 1e-9  # of a control's size; nearer bounds leave IPOPT no interior
    pinning_rounds: int = 6  # one pin leads to the next: supply, first doses, second doses
    highs_grace: float = 0.5  # seconds that HiGHS gets once time is out; it mostly needs far less
    most_a_dose: float = 3.0  # doses are spread over the eligible, who are fewer than everyone

    # --- Orders of priority
    pace_noise: float = 1e-8  # of a total: what the linear programmes may lose to rounding
    slower_pace: float = 0.02  # tests whether haste pays: small, but well above noise
    most_paces: int = 40  # each costs a solve; so many settle three or four groups
    pace_delays: tuple[float, ...] = (1.25, 1.6, 2.5, inf)  # times as long, if no pace has a plan

    # --- Scaling
    cost_size: float = 100.0  # IPOPT's tolerances suit an objective of about this size
    least_scale: float = 1e-3  # a guess that stays under this share of the reach is no yardstick
    least_group_scale: float = 1e-4  # a tiny group is scaled as this share of the largest
    interior: float = 1e-6  # room for IPOPT inside a linear limit that leaves none
    pyomo_interior: float = 1e-8  # the same for rows added in Pyomo, which nothing trims back

    # --- Transcription
    most_collocated_states: int = 20  # beyond, fill-in costs more than shooting's passes
    most_entries: int = 2_000_000  # in the Jacobian; beyond, IPOPT needs hours and gigabytes
    most_pyomo_entries: int = 200_000  # Pyomo builds each as a Python object
    most_fallback_entries: int = 300_000  # a larger NLP is not tried unasked
    fewest_intervals: int = 60  # resolves one epidemic wave
    many_intervals: int = 250  # where decisions cut time so finely, a lower degree is as good
    leeway: float = 0.02  # a floor this far below zero spares small outbreaks the barrier
    fewest_steps: int = 24  # fewer could agree with their halves by chance
    most_steps: int = 20_000  # a model that needs more is too stiff for shooting
    fewest_windows: int = 12  # rows for a path constraint, so that one peak cannot hide another
    window_gap: float = 0.1  # of a step; else two windows share a point, and their rows tie
    sharpness: float = 2000.0  # of a smooth peak; sharper slows L-BFGS
    largest_logit: float = 12.0  # within 1e-5 of a bound, and too flat to come back from
    most_scalar_operations: int = 1200  # up to here, scalar graphs outrun vector ones
    most_compiled_operations: int = 1500  # beyond, compiling takes longer than it saves
    most_recorded: int = 2_000_000  # numbers kept for adjoints; more are sooner made than fetched
    some_decisions: int = 300  # beyond, the last digits cost hundreds of iterations
    many_decisions: int = 2000  # beyond, one start of the search costs as much as the solve

    # --- Baselines
    few_groups: int = 30  # beyond, the papers' searches outlast the solve that they would start
    most_tabu_groups: int = 120  # its time grows with their cube
    most_enumerated_groups: int = 7  # their 5,040 orders take seconds; eight would take minutes
    order_search_effort: float = 1e10  # operations, some seconds' worth, for the best order of more
    order_moves: int = 100  # tried side by side; with fewer, Python takes most of the time
    rule_time: float = 0.3  # of a time limit, for a rule that looks ahead; two leave the solve half
    nearly_kept: float = 0.02  # from a warm start further outside its limits, IPOPT crawls

    # --- Search
    search_periods: int = 48  # of a control; more only slow the ranking of optima
    search_tolerance: float = 1e-3  # of its steps, well inside the gaps between optima
    search_error: float = 1e-2  # a start that half the step changes by more is run again
    leaders: int = 3  # optima of the search that the replay ranks
    search_sharpness: float = 500.0  # of its peaks
    lbfgs_memory: int = 10  # pairs of differences that shape a step; more gain nothing
    search_gain: float = 3e-6  # a descent ends when a step gains less
    most_search_steps: int = 1500  # beyond, the search costs more than the collocation after it
    search_effort: float = 2e8  # operations for one evaluation of all starts, which sets how many
    search_overhead: float = 1e6  # Python's part in an evaluation, in operations
    generation: int = 8  # starts that vary the same best plans, and so can run side by side
    distinct: float = 3e-4  # optima nearer than this count as one
    one_optimum: float = 2e-3  # if most starts end this near the best, there is no other
    nearly_feasible: float = 2e-3  # IPOPT mends so small a violation without moving far
    penalties: tuple[float, ...] = (300.0, 20.0, 70.0)  # each finds optima that the others miss
    soft_penalties: tuple[float, ...] = (20.0, 8.0, 50.0)  # enough where prices are inherited
    most_penalty: float = 3e5  # beyond, L-BFGS stalls
    penalty_rounds: int = 12  # enough to reach that penalty
    worker_grace: float = 2.0  # seconds past the time limit for a worker's last answer
    overtime: float = 0.25  # of a time limit, for replays; with less, IPOPT's gains are often lost
    worth_workers: float = 4.0  # seconds of work left that repay starting processes
    day_margin: float = 0.05  # days between switches in a mesh, so that each has steps of its own
    most_distortion: float = 1.5  # a mesh that is stretched more has steps too long to trust
    days_scanned: int = 48  # replays for each decided day, finer than an epidemic's turns
    most_days_scanned: int = 150  # in all; with many such decisions, descents do the rest
    days_descended: int = 5  # of the scan's valleys; later ones seldom win

    # --- IPOPT and refinement
    polish_gain: float = 1e-8  # the descent before IPOPT goes on while a step gains this
    polish_slack: float = 1e-5  # and until its limits hold this closely
    cold_path: tuple[float, float] = (30.0, 0.5)  # its first gap, and a start's push off its bounds
    warm_path: tuple[float, float] = (0.3, 0.01)  # small enough to stay at the same optimum
    last_gap: float = 1e-4  # a millionth of a cost near 100
    gap_shrinks: float = 0.3  # so much each time that the path is reached
    centred: float = 0.7  # it is reached when a step foresees less than this share of the gap
    path_corrections: int = 2  # of a step; each saves more gradients than it costs
    most_path_steps: int = 300  # several times what it mostly takes
    path_memory: tuple[int, int] = (5, 25)  # pairs; a group that runs out needs one or two
    work_a_pair: float = 40.0  # of a gradient for each variable, so that pairs cost no more than it
    firm_grip: float = 1.0  # a bound whose price exceeds its distance holds its variable
    shown_per_loose: float = 1.5  # variables that IPOPT sees, for each that lies off its bounds
    brief_run: int = 200  # iterations after a descent; with more, IPOPT is mostly wandering
    memories: tuple[int, ...] = (20, 50, 50)  # pairs for its curvature, in each such run
    stalled_gain: float = 3e-5  # of a cost near 100: a gain that no figure would show
    stalled_steps: int = 15  # without such a gain; Newton's method ends sooner if it ends at all
    near_row: float = 0.02  # a row of shooting is shown to IPOPT once it is this near its limit
    step_tolerance: float = 4e-5  # of shooting's first mesh, which then seldom needs another
    corner_steps: float = 0.1  # if no more of the steps make nearly all of the error, only they
    corner_error: float = 0.95  # are cut; a smooth wave spreads this share of it far more widely
    collocation_aim: float = 2e-5  # well inside `agreement`
    shooting_aim: float = 6e-5  # its solves cost more, and the plan's error is second order
    settled_gain: float = 3e-5  # a free control that gains less from more periods is settled
    staircase_loss: float = 3e-4  # to steps under a moving limit; halving it doubles the plan
    most_refinements: int = 11  # each about doubles the mesh
    most_free_periods: int = 6000  # nobody could follow a finer plan
    far_horizon: float = 0.05  # a free horizon that moves more is meshed and scaled anew
    deep_trough: float = 1e6  # growth by more turns collocation's absolute errors into large ones
    switch_widths: tuple[float, ...] = (3e-2, 5e-3, 1e-3, 2e-4, 4e-5)  # of a threshold, in turn
    surplus_gain: float = 0.01  # a plan with unused doses is harder to act on, so must gain this
    emptied: float = 1e-4  # of its greatest size, below which a compartment has run out

    # --- Discrete choices
    few_doses: int = 20  # with no more, one dose more or less changes a plan by several per cent
    few_things: int = 1000  # teams or vials; beyond, rounding costs less than `rounding_loss`
    one_dose: float = 1.5  # a unit that moves no more people is a dose
    relaxation_share: float = 0.35  # of a time limit, so that the integer search gets most of it
    search_share: float = 0.75  # of what is then left; the rest finishes and replays its plan
    choice_effort: float = 2e10  # operations to enumerate, to branch, or to anneal once: some 10 s
    most_listed: float = 2e7  # numbers handled in listing every plan, before it is given up
    most_efforts: int = 100  # of those, for the local moves that `optimal` rests on
    replay_work: float = 4e7  # operations that a replay is worth
    posing_work: float = 1e9  # and a search of a problem posed anew
    rounding_work: float = 1e8  # and a rounding by HiGHS
    gradient_work: int = 3  # evaluations that one with its gradient is worth
    descent_steps: int = 50  # from a neighbour's optimum, roughly
    approximation_nodes: int = 30  # local moves follow a rounding, so it is not worth a proof
    approximation_gap: float = 0.1  # for the same reason
    approximation_grace: float = 2.0  # seconds for the first rounding, even once time is out
    miss_price: float = 1e6  # where every rounding breaks a limit, nothing else counts
    most_branched: int = 64  # with more choices, a tree of that effort is too shallow to gain
    integral: float = 1e-3  # a relaxed choice this near to a rung is on it
    near_rungs: int = 8  # so many rungs either way are each tried; beyond, the steps double
    paired: int = 150  # of the changes up, and of those down: the most promising are paired
    pair_share: float = 0.05  # of the effort, for the pairs at one point
    fewest_pairs: int = 12  # however costly each is
    choice_starts: int = 3  # the rounding, and runs of annealing; a third run seldom gains
    annealing_steps: int = 150  # for each choice; with more, it mostly meets plans again
    losses_taken: tuple[float, float] = (0.15, 0.005)  # at first and at last: its plan is good
    annealing_pace: float = 300.0  # over a run, its heat may change by so many factors of e
    most_changes: int = 3  # in a random move: enough to swap one site for two
    move_tries: int = 200  # an equality can rule out nearly all of them
    shifts: float = 0.3  # of random changes move a stay in time; the others change a level
    free_choice_periods: tuple[int, int] = (50, 400)  # at first: least a group, and most in all
    finer_switches: int = 4  # each refinement divides the step of a free choice's switches by it
    most_replayed: int = 60  # of the search's leaders; more means that its grid cannot rank them
    most_solved: int = 4  # the same where each takes a continuous solve
    bonmin_nodes: int = 500  # each solves a whole Pyomo model, so these take a minute or two

    # --- Diagnosis
    diagnosis_starts: int = 8  # all must fail before a problem is called infeasible
    least_fault: float = 1e-10  # IPOPT cannot see a smaller share of what a limit bounds
    reluctance: float = 1e3  # while one limit moves alone, moving another costs so much more
    most_moved_alone: int = 6  # each takes a solve
    tether: float = 1e-7  # keeps a control with no bounds from running away

    # --- Rounding and sensitivity
    plenty_a_day: int = 200  # with so many doses a day, a whole rate is close enough
    dose_trace: float = 0.03  # what an interior point leaves where nothing should be given
    no_dose: float = 0.01  # fewer unused doses than this are the integrator's noise
    rounding_nodes: int = 200  # any rounding is within a dose, so the best is not worth a proof
    most_presolved: int = 20_000  # HiGHS's presolve grows with the square of the open amounts
    nudge: float = 1e-6  # of a parameter, for the slope of the Lagrangian
    replay_nudge: float = 1e-4  # well above the replay's own error
    least_price: float = 1e-9  # of the objective, for a whole limit; below, it is such a trace
    touching: float = 1e-7  # of its size; a row or bound so near binds, whatever its price
    same_price: float = 1e-2  # IPOPT's multipliers stand if they give a limit's gain this closely
    shake: float = 1e-3  # of a plan, to see how its limits move: well above a replay's error
    shakes: int = 4  # so that two limits do not keep in proportion by chance
    parallel: float = 1e-3  # two limits that keep in proportion this closely are one
    least_multiplier: float = 1e-6  # an interior point leaves a trace on every row

    # --- Fitting
    fit_gain: float = 1e-6  # of the cost; a smaller gain is noise
    fits_apart: float = 2e-3  # of the bounds; nearer optima are one
    tiny_share: float = 1e-4  # of its max; below, a number is lost on a linear scale
    most_scan_work: float = 5e8  # operations; a costlier scan of magnitudes would outlast the fit
    r0_work: int = 3_000_000  # operations that finding an R0 is worth
    settling_work: int = 20_000_000  # and settling
    change_looks: int = 200  # places scored for the day of a change, finer than reports come
    change_starts: int = 6  # of those, the valleys that are descended
    most_change_days: int = 6  # with more such days, the descents would take too long
    rival_density: float = 8.0  # walkers also start at optima whose log density is this near
    delay_samples: int = 64  # a day, so that a spread or fitted delay is smooth in its length
    most_delay_weights: float = 4e6  # for all reports; beyond, samples are fewer
    covered_report: float = 0.95  # of what a report counts must have happened from day 0 on


TUNING = Tuning()
