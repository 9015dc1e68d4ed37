"""The fast search's settings, each with its reason. The slow tail, which all methods share, is `tuning_set.TAIL`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # --- Budgets, in the rough seconds of `candidate.work`, so that no clock decides a design.
    # Problems with no inputs are often nearly an LP, and take many iterations to tell settings apart.
    one_instance_work: float = 60.0
    # For the first method tuned: about what sampling takes.
    tuning_work: float = 7.0
    # For ALM once ADMM has converged, since it then rarely wins.
    second_method_work: float = 1.5
    # For the gradient descent on ρ and the thresholds, which halves the cycles of some controllers.
    refining_work: float = 4.0
    # The tuning set is cut to this for one run of it, since the word lengths take a dozen.
    run_work: float = 2.0
    # For following the few instances that have not converged yet.
    long_run_work: float = 1.5
    # A plan that has not converged by then is given up.
    hopeless_work: float = 90.0
    # For following the path of a problem with no inputs.
    path_work: float = 8.0

    # --- Giving up.
    # No core that needs more is of use.
    most_iterations: int = 400_000
    # An iteration of ALM is rarely cheaper than one of ADMM by more than this factor.
    alm_advantage: float = 2.5
    # Shorter words make up for at most this factor in latency.
    word_advantage: float = 2.5
    # The tuning after the first descent seldom gains more, so a method this far behind a rival stops there.
    tuning_advantage: float = 4.0
    # Each failed check halves the thresholds. If this many do not help, the thresholds are not the cause.
    check_rounds: int = 3

    # --- Tuning.
    # Trials stop here until the best needs more, so that bad settings cost little.
    first_cap: int = 300
    # A trial runs this many ordinary instances: a smaller batch is hardly faster.
    typical_instances: int = 40
    # And up to this many slow ones from each survey.
    slow_instances: int = 24
    # Trials take their thresholds from this many of the largest gains; the final design takes all.
    gains: int = 600

    # --- Refining.
    # With fewer, too few are left to judge the result.
    refining_draws: int = 600
    # A shorter descent gains nothing.
    fewest_steps: int = 30
    # Nor does a longer one gain more.
    most_steps: int = 120
    # Which instances are slow changes on the way. Each survey is also a point to fall back on.
    surveys: int = 4
    # Adam's step, in logarithms.
    rate: float = 0.15
    # Instances in a step.
    batch: int = 96
    # Half of a batch comes from this slowest share, which even draws would seldom reach.
    slow_share: float = 0.04

    # --- Termination.
    # Thresholds that still let a wrong answer pass after this many cuts mean that the iterates stall.
    threshold_rounds: int = 7
    # The first run's cap, in multiples of the tuner's score.
    patience: int = 12
    # It grows by this factor while instances that are owed an answer have none.
    longer: int = 4
    # A derived threshold is loose by a wide factor, so it leaves less of the tolerance to rounding.
    derived_share: float = 0.95
    # What its proof is worth in latency.
    derived_cost: float = 1.15

    # --- Word lengths. Shares are of the allowed error.
    # What rounding may add, extrapolated to rarer instances.
    word_share: float = 0.5
    # Words shorter than a DSP block's save little, as do those for one instance, and so may add less.
    short_word_share: float = 0.1
    # What all tables may add. Halving it costs only memory.
    table_share: float = 0.1
    # Words this long are never to blame for a late exit.
    ample_bits: int = 45
    # Most lengths are ruled out on so many ordinary instances and a few hard ones.
    quick_instances: int = 40
    # Those, and the measure of how rounding delays an exit, stop at this quantile: beyond it counts are erratic.
    brisk: float = 0.99
    # Over the ranges seen: where one more bit would take another DSP block, and elsewhere.
    headroom: tuple[float, float] = (1.3, 2.5)

    # --- Screening.
    # With fewer, "never active" says too little.
    screening_draws: int = 1000
    # Fewer constraints than this share of all are not worth a solve that fails.
    worthwhile: float = 0.2
    # In multiples of the error that the tolerance would put into a constraint's value.
    least_margin: float = 2.0
    # A wider margin loosens the thresholds no further, and refuses more instances.
    most_margin: float = 16.0


SETTINGS = Settings()
