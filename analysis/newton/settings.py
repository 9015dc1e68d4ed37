"""What the search for a Newton core tunes, and its fixed settings, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    bits: int
    # ρ, for rows of length 1, in multiples of the cost's own curvature.
    penalty: float
    # So many Newton steps are taken whole. They often find the active set sooner than a descent would.
    whole_steps: int = 0
    # Added to the Hessian's diagonal, in the same unit as ρ, for costs that are flat in some direction.
    damping: float = 0.0
    # The bound on a hard row's λ ÷ ρ, in the core's units.
    multiplier_box: float = 64.0
    # The exit thresholds are divided by this.
    caution: float = 1.0


@dataclass(frozen=True)
class Settings:
    # --- The method.
    # A row's curvature stays this many bits under the word's range, for a variable that many rows share.
    headroom: int = 3
    # Above this penalty, x is magnified in proportion. The most leaves a long word room for four times the optima.
    magnifying_penalty: float = 2.0**15
    most_magnification: float = 32.0
    # A line search ends once the slope is within this share of the first.
    slope_share: float = 0.3
    # From a point that is far too distant, it goes back by this share of its bracket.
    retreat: float = 0.75
    # An inner loop ends once the gradient is within this share of the cost's own. ρ is so large that λ needs no more.
    inner_share: float = 2.0**-6
    # The multipliers' momentum starts below 0, which means none. Each update takes it this share nearer the most.
    # So it sets in at the fifteenth update. Any sooner, it makes solves swing that would have ended without it.
    first_momentum: float = -20.0
    momentum_growth: float = 0.2
    most_momentum: float = 0.95
    # A row whose length can fall below this share of its largest is normalised for each instance.
    steady_length: float = 0.25
    # One that can fall below this share needs the longest word, whatever the samples show.
    short_word_length: float = 2.0**-8

    # --- The exit test. Newton steps converge so fast that it can be far tighter than the samples ask.
    # The share of the allowed error that each kind of residual may cost on any sampled active set.
    exit_share: float = 0.05
    # A row's threshold lies between these shares of the error allowed in its value.
    row_shares: tuple[float, float] = (2.0**-14, 2.0**-8)
    # The last Newton step, in multiples of the error allowed. What is left after it is far less.
    last_step: float = 1.0
    # No threshold is below this many times the rounding of its residual.
    noise: float = 2.0
    # A word is too short if that floor costs more than this many times the allowed error, with the worst signs.
    floor_cost: float = 2.0
    # What the tables of the smooth terms may cost.
    table_share: float = 0.1
    # Those two hold on this share of the sampled active sets. The runs against Clarabel judge the others.
    usual_sets: float = 0.9

    # --- The search.
    # A larger penalty needs fewer updates, but leaves the cost fewer bits of the word and of a root.
    short_penalties: tuple[float, ...] = (2.0**10, 2.0**13)
    long_penalties: tuple[float, ...] = (2.0**12, 2.0**15, 2.0**18)
    # Tried while some instance is not solved. A slack with a heavy weight needs it. At 2²³ small optima went wrong.
    heavy_penalties: tuple[float, ...] = (2.0**21,)
    # What a long word costs in clock and in area, as a factor on its cycles.
    long_word_cost: float = 1.3
    # Up to this share of unsolved instances, trials are ranked by speed.
    unsolved: float = 4e-4
    # So many of the best trials may be run on all instances.
    finalists: int = 3
    # Up to so many more unsolved instances do not count against a finalist.
    chance: float = 2.5
    whole_steps: tuple[int, ...] = (3, 6)
    dampings: tuple[float, ...] = (2.0**-6, 2.0**-10)
    # A trial runs as many instances as fit in this many rough seconds, and gives each so many Newton steps.
    trial_work: float = 0.6
    trial_steps: int = 60
    # For that estimate; and the instances below which a trial says too little.
    usual_iterations: int = 12
    fewest_instances: int = 16
    # The same for the run that sets the limits, and for the check.
    run_work: float = 4.0
    # The multiplier box, in multiples of the largest multiplier seen.
    box_headroom: float = 64.0
    # The budget, in multiples of the slowest solve seen.
    budget_headroom: float = 2.5
    # The outputs' working range, in multiples of the optima seen.
    output_headroom: float = 4.0
    # A program of more products than this fits no device's memory.
    most_products: int = 40_000
    # Lanes × banks × bits. Beyond seven lanes of short words or five of long ones, the router crawls.
    crossbar_bits: int = 2000
    # Fewer lanes win if they are this close to the fastest: they route sooner, and at a higher clock.
    near: float = 1.06
    # Each failed check divides the thresholds by `caution`. If so many rounds do not help, they are not the cause.
    check_rounds: int = 3
    caution: float = 8.0


SETTINGS = Settings()
