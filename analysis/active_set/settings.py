"""Every number that the search for an active-set design goes by. Work is in the rough seconds of `step_work`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # The multiplier box is this many times the largest sampled multiplier: those at the edge of feasibility are larger.
    ample_box: float = 16.0
    # Where no point meets all constraints, a state constraint's diagonal grows by this share. With less, the answer
    # is hardly nearer the least violation, and takes far more steps. The other rows' boxes are this much larger.
    relaxation: float = 1 / 32
    priority: float = 4.0
    # A state far from feasible has larger multipliers still, and no check corrects a value that they saturate.
    # So where the word has the bits, it gets this much more room.
    spare_room: float = 4.0
    # The box where the word is too short for the ample one, and the share of the draws that is then set aside.
    scant_box: float = 4.0
    set_aside: float = 4e-4
    # The margins may use this share of the allowed error.
    margin_share: float = 0.4
    # With the rounding, a hard instance may use this share, which leaves room for those that no sample shows.
    error_share: float = 0.5
    # An unbounded output's word holds this many times the largest sampled answer.
    output_headroom: float = 8.0
    # Integer bits beyond those that the worst sampled active set needs: the sets on the way to it may be worse.
    spare_integer_bits: int = 1
    # A longer word is tried while rounding sends more than this share of the hard instances round again.
    refined_share: float = 0.3
    # The work of one trial on the hard instances, and of the check on fresh ones.
    trial_work: float = 1.0
    check_work: float = 4.0
    # The history, and the budget of cycles, are this many times what the hard instances need.
    history_headroom: float = 1.5
    budget_headroom: float = 1.3
    # Infeasible instances may lengthen the budget by this share. Their first move settles long before they end.
    infeasible_share: float = 0.25
    # Or by this many steps: a share of a short budget would not pay for beginning again.
    infeasible_steps: int = 16
    # In certified mode: the shares of the draws, those with the largest multipliers, that may be given up, each if no
    # word does with the one before. With none given up, the sum of the multipliers may be this many times the largest.
    given_up: tuple[float, ...] = (0.0, 0.001, 0.004, 0.03, 0.2)
    ample_sum: float = 2.0
    # Margins of this many bits more than the least rarely cost a second round.
    spare_margin_bits: int = 4
    # Stored starts are chosen from among this many active sets.
    start_candidates: int = 800
    # Beyond this many, the samples are too few to fit the scores.
    most_starts: int = 96
    # They are ranked by the sum of this power of the steps left, which leans on the slow solves.
    slow_power: int = 3
    # A row that a start breaks, though it ends in the same state, costs about this many steps.
    detour: float = 0.5
    # The fit of their scores. Regions of active sets have sharp edges, so it is only lightly damped.
    score_ridge: float = 1e-4
    score_iterations: int = 30
    # For each start and for all together: these bound the memory and the time of a Newton step.
    score_directions: int = 32
    score_coefficients: int = 1200


SETTINGS = Settings()
