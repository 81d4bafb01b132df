"""The tuned numbers of the interior-point method, for a model whose sizes are near one.

A symbol in brackets is that of Waechter and Biegler (2006). The others were chosen on all examples
at once; after a change, run `benchmarks.robustness` and `benchmarks.generated`.
"""

# The start
FIRST_MU = 0.1  # [mu_0] for a naive guess
MOST_MARGIN = 0.1  # [kappa_1] inside the bounds, and the least slack; both shrink with mu

# The barrier
POINT_WEIGHT = 1 / 8  # of a limit at one time, beside a total of 1 for a limit all along
LEAST_WEIGHT = 1e-2  # shared among the intervals, so that a very short one still counts
END_ROOM = 2e-7  # a state that must end on its bound may leave no interior, so the bound yields
MU_FACTOR = 0.2  # [kappa_mu]
MU_POWER = 1.5  # [theta_mu]
SOLVED_AT = 15.0  # [kappa_epsilon] times mu, the error at which a barrier problem is solved
MOST_SOLVED_ERROR = 0.9  # but never at an error as large as the variables
NEWTON_STEP, NEWTON_SHIFT = 0.7, 1e-3  # a step this long, with less shift, is Newton's own
CAUTIOUSLY_SOLVED_AT = 1.0  # after any other, a small error need not mean a near solution
SLOW_STEPS = 12  # such other steps in a row, after which mu is raised to smooth the problem
MAX_RAISES, MU_RAISE, MOST_RAISED_MU = 3, 10.0, 1e-2
MOST_RAISE = 100.0  # a larger one would throw away the way that the path has come
NEAR_FLOOR = 1.5  # mu this close to its floor is not worth lowering
GAP_SHARE = 0.02  # of the allowed error in the cost, which the last barrier may take
TO_BOUNDARY = 0.99  # [tau_min]
OFF_CENTRE = 1e10  # [kappa_Sigma] how far a multiplier may stray from mu over its slack

# Convergence
DUAL_SCALE = 100.0  # [s_max] costates larger than this scale the dual error down
SAFETY = 3.0  # the residuals and the gap are held this far inside the tolerance
SHARPER = 1e-4  # of the gap, while a limit in discrete time is undecided
STATIONARY_SHARE = 1e-3  # of tol: a dual error this small is enough, however small the cost
# The multipliers of a limit that is only grazed settle slowly, and the cost does not feel them. So
# after this many steps without progress, a dual error of this many times the wanted one will do.
ACCEPTABLE_STEPS, ACCEPTABLE_FACTOR = 10, 30.0
ROUND_OFF = 100.0  # machine epsilons that a sum over the mesh may be off
SADDLE_SHIFT = 1e-2  # an answer that needs more than this to be convex is no minimum
SAME_CURVATURE = 1e-3  # a step and errors this small leave the Hessian well within that
SIZE_RANGE = 1e-2, 30.0  # a variable that leaves this range of its scale asks for new scales
DURATION_RANGE = 0.1, 5.0  # narrower, since the duration multiplies every rate
MOST_PENALTY = 100.0  # for soft limits, past which the cost asks for a new scale
UNFELT_ROW = 1e-5  # of its scale: a row so small where it is passed asks for a new one at once
RESIZE = 2.0  # the factor by which a state's size in an interval may be out of date
NEAR_SOLUTION = 1e-2  # the error at which the sizes are taken to be those of the answer
ZERO_POWER = 0.6  # of the machine epsilon: 4e-10 of a scale is zero in double precision
DIVERGED_SIZE = 1e9
PLUNGE_COST, PLUNGE_SIZE = -1e9, 1e4  # past both, a nearly feasible path is unbounded
PLUNGE_VIOLATION = 1e-4  # relative to its size
SLIDE_COST, SLIDE_SIZE = -1e4, 1e2  # past both, a stall is round-off on an endless slope

# Regularisation
FIRST_SHIFT = 1e-3  # [delta_w^0]
LEAST_SHIFT, MOST_SHIFT = 1e-12, 1e14  # [delta_w^min, delta_w^max]
SHIFT_FALL = 6.0  # [1 / kappa_w^-]
SHIFT_RISE, FIRST_SHIFT_RISE = 5.0, 30.0  # [kappa_w^+, its first value]
FULL_LOCAL_SHIFT = 1e-6  # below this shift, the cure of concave points fades with it
EARLY_SHIFT = 0.2  # times the violation: a naive guess has no multipliers and so no curvature
SHORT_STEP_SHIFT = 3.0  # after a short step, the last shift grows by this
MOST_DAMPING_SHIFT = 1e3  # up to this: more would cure nothing, and swamp the multipliers
REJECTED_SHIFT_RISE, REJECTED_SHIFT = 100.0, 1e-2  # after a search that found no step
OVERSHOT, OVERSHOT_RISE, OVERSHOT_SHIFT = 2, 20.0, 1e-4  # after more trials than this
LOOSE_EQUALITY = 1e-2  # [delta_c] over mu; it keeps dependent equalities from blowing up
# Under a delta_c this small, a miss that a full step changes by less than this share is waived.
FIRM_EQUALITY, STUBBORN = 1e-6, 0.1
IDLE_CURVATURE = 1e-2  # of the controls of the leading interval, which act on nothing
# Regularisation and multipliers can drive each other up; shrinking the multipliers ends that.
CYCLING_SHIFT, CYCLING_VIOLATION, CYCLING_SHRINK = 10.0, 1e-4, 0.1

# The line search
FILTER_SIZE = 12
FILTER_MARGIN = 1e-5  # [gamma_theta, gamma_phi]
NEGLIGIBLE = 3e-3  # of the allowed errors: a step that does no more harm is taken
ARMIJO = 1e-8  # [eta_phi]
NEARLY_FEASIBLE = 1e-4  # [theta^min]
COST_POWER, VIOLATION_POWER = 2.3, 1.1  # [s_phi, s_theta]
CEILING = 5.0  # [theta^max] over the first violation
# A step that strays is corrected up to this often, while each leaves less than this share.
MOST_CORRECTIONS, CONTRACTION = 4, 0.7
MAX_TRIALS = 22  # halvings, down to a step of about 2e-7
TRUST_RADIUS = 2.0  # scales that one step may move a small variable by

# Progress
PATIENCE = 40  # steps without progress
PROGRESS = 0.9  # the error must fall to this share of its least
LONG_STEP, SHORT_STEP = 0.1, 1e-2
LONG_STEP_GAIN, SHORT_STEP_GAIN = 1e-6, 1e-3  # a relative fall in cost that is progress too
DESCENT_VIOLATION = 1e-2  # below which the cost is a measure of progress
SHORT_STEPS, FEASIBLE_SHORT_STEPS = 4, 10  # in a row, after which the search is stuck
DIVERGED_COSTATE, DIVERGED_VIOLATION = 1e4, 1e-3  # together, the sign of an infeasible subproblem
MAX_RESETS = 12  # of the filter, after which the solve has stalled
IDLE_RESET = 7  # what running out of patience counts for among those

# Restoration
RESTORE_ABOVE = 1e-4  # a search that is stuck at a larger violation hands over to it
RESTORED_VIOLATION = 1e-5  # at which it hands back
CLEAR_VIOLATION = 1e-3  # a least violation below this may be the mesh's fault, and proves nothing
USUAL_RATE, MOST_RATE = 4.0, 1e3  # an equation with larger terms is weighted down, by at most this
ROW_WEIGHT = 8.0  # gives a constraint at one time the weight of a rate over the whole duration
FIRST_DAMPING, LEAST_DAMPING = 1.0, 1e-9
DAMPING_FACTOR = 5.0
GOOD_RATIO, POOR_RATIO = 0.7, 0.2  # of the achieved fall to the predicted one
LEAST_PROMISE = 1e-5  # a predicted fall of this share of the squares means that they are least
SMALL_PROMISE = 1e-2  # and one of this share is enough, after many steps without progress
RESTORATION_REACH = 0.9  # of the way to a bound, in one step
RESTORATION_PASSES = 4  # at finding the bounds that a step meets
FIRM = 1e7  # the spring that ties a variable to its bound
RESTORATION_PROGRESS, RESTORATION_PATIENCE = 0.95, 12  # the squares must fall to this, this often

ROUNDING_COST = 5.0  # times their softness: what rounding the kinks may add to the cost

# Derivatives of the answer
REFINEMENTS = 8  # of a solve, against the regularisation; firm equalities gain only in every other
REFINED = 1e-7  # after a change of this relative size, another would add nothing
SETTLED = 1e-2  # the relative size of the last; above it the optimum has no derivative
SENSITIVITY_SHIFT = 1e-10  # where the ladder of shifts starts
DAMPING_AT_A_JUMP = 0.1  # a curvature that is small beside that of a control which acts
POLISH_TOL, POLISH_STEPS = 1e-8, 100  # for the answer of another method
