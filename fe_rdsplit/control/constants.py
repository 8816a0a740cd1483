"""The numbers that steer a step, each with its reason.

CVODE is described by Hindmarsh et al. 2005, doi:10.1145/1089014.1089020.
"""

# The error norm

OF_CHANGE = 1 / 3  # An error stays below tolerance^OF_CHANGE of the step's change, or a stable method erases a seed.
SEED = 1e-9  # The share of a species' size below which a change is no seed. Near it, rounding begins to show.
TIGHT = 1e-3, 1e-10  # The tolerance below which that of each step is tightened, and where rounding ends that
UNSEEN = 1e-24  # So far below its relatives, a molecule in a mole, a species' own size ceases to count.

# The coupled step

BIAS = 6  # The next step aims at a sixth of the allowed error, so that few are rejected (CVODE).
BIAS_UP = 10  # The estimate for a higher order is less certain (CVODE).
BIAS_FIRST = 600  # Errors of order 1 add up fastest. It is chosen only while they are negligible, to grow quickly.
MOST_GROWTH = {1: 10, 2: 1.8, 3: 1.35, 4: 1.2, 5: 1.2}  # By order. Steps that keep growing much faster are unstable.
# Forcing has an error per unit step of at most so many tolerances. Judged
# by a species' size alone, the errors of many periods would add up. With BIAS, a total stays within a few tolerances.
PER_UNIT = 10
SHRINK = 0.1, 0.9  # The least and the most of a step that is kept when its error is too large (CVODE).
UNSOLVED = 0.25  # What is kept of a step that Newton's method cannot solve (CVODE).
DISTRUST = 3  # After so many rejections the past states are taken not to fit, and the order falls to one (CVODE).
NEWTON = 0.05  # The share of the allowed error that a solve may leave. CVODE's 0.1 shows as noise in the estimates.
LEAST_USED = 1e-5  # In a step that is more accurate than it must be, that share falls with its error, down to this.
FIRST = 1e-12, 1e-3  # The least and the most of the time to go that a first step takes.
SLIVER = 1e-2  # A state this soon after the last, beside the step before, replaces it. Both would amplify noise.
INTERRUPTED = 3  # Where the user restarts every step, one call covers so many of the steps that it has got up to.
LARGEST_GROWTH = 1e30  # A step times a rate of growth counts as no more, so that its sixth power is finite.
UNDERSHOOT = 1e-2  # How far, beside its size, a mesh with negative weights may take a species below zero in a step.
REPAIRED = 0.1  # The share of a species' total, moved to fill what such a mesh undershot, that gets a warning

# Adaptive split steps

SAFETY = 0.9  # The share of the ideal step that is tried next (Hairer and Wanner II, section IV.2)
SPLIT_FIRST = 1e-6  # The share of the time to go that the first takes, as it knows nothing of the rates
SPLIT_GROWTH = 5, 20, 50  # The growth up to which a step follows the trend, up to which it sets one, and the most
SPLIT_TREND = 0.5, 4  # The least and the most by which the ideal step is believed to change from one step to the next
SPLIT_RETRY = 0.4  # The most that is kept at a second rejection, as errors fall slowly after a sudden start.
SPLIT_PROFILE = 0.01  # The share of a profile's height that counts as a change. Splitting errs on a steady one too.

# Landing on a time

STRETCH = 1e-9  # The share by which a step grows rather than leave a sliver, as a user's times have about nine digits

# A run that fails

COLLAPSED = 1e-13  # A step below this share of the time changes too few of its digits.
MOST_REJECTIONS = 200  # Of one step. That is enough to shrink it from the longest time to the shortest.
MOST_UNSOLVED = 25  # Of those, by a failed solve. They shrink the step by 1e15.
STALL = 5000, 1e7  # After each so many steps, a run ends if it has not sped up and needs over so many more to land.

# A fixed step

AIM = 1e-3  # The error that a run aims at beside each species' size, and the most that one split step may have
BUDGET = 5e-3  # The most for the sum of those. It is half of the hundredth that a run must not pass, if none fades.
INTERMEDIATE = 1e-2, 1 / 4  # Beside its relatives, when a fast species is scarce, and how much of its error then stays
INSIDE = 6e-4  # The tolerance of the coupled steps that cover a fixed one. Their errors add up to about twice that.
WAIT = 2, 16, 128  # Steps to the next doubling: after a first no, after a first yes, and at most. It doubles between.
LONGER = 1e-2  # A step that is longer by this share than the last one doubled is measured anew. Less adds little error.
SPEED_UP = 2  # A step that changes this many times more than those since the last doubling is measured anew.
STUCK = 0.7  # A reaction stage that keeps over this share when the step is halved is undoing the diffusion stage.
UNRESOLVED = 2e-2  # The error of a forced split step that gets a warning
LARGE = 10_000  # The nodes from which the solvers of a split step get an inner tolerance. On fewer, it saves nothing.
INNER = 0.05  # The share of a split step's error that its solvers may then add
INNER_RANGE = 1e-6, 1e-5  # That error beside a species' size: the first guess, and the most

# Forcing

SAMPLES = 1024  # Intervals in a run. Each is halved once, so a thousandth of the run holds two samples.
STRAIGHT = 1e-4  # Samples are added until straight lines join them to this share of the value.
FAINT = 1e-6  # The share of its peak below which a coefficient is resolved only as if it had that value
JUMP = 1e-3  # The share of a coefficient's range from which a jump restarts the steps. Less may be rounding.
SHARP = 20  # A corner bends this many times more than the samples beside it.
CORNER = 0.1  # It restarts the steps if it turns a coefficient by this share of its range before others do, as noise.
BENT = 0.25  # A split step resolves its forcing if a parabola leaves at most this share of what a straight line does.

# Steady states

PATH = 0.1  # The error of a step in pseudo-time beside each species' total, which is enough to end in the right basin
SETTLED = 0.01  # The share of the tolerance that a solve may leave. In so long a step, multigrid shows less than it is.
PACE = 0.25, 4, 1e4  # By which such a step may change: at least, at most, and once the state has stopped changing
RUNAWAY = 0.5  # The most that it may be, times a rate of growth. At 1, backward Euler turns growth into decay.
FOREVER = 1e32  # A step that is so many times longer than the first to change nothing shows that nothing will.
SENSITIVITY_AT_REST = 1e-9  # The least tolerance of a sensitivity, which adds its own rounding to the state's
MOST_PSEUDO_STEPS = 1000  # Ordinary models take under a hundred.
