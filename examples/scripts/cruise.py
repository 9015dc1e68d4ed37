"""The model behind cruise.toml: the barrier-function cruise control of jihaoh98/CBF-CLF-ACC.

It writes nothing. cruise.csv holds 200 steps of 0.1 s, from 20 m/s and a gap of 100 m.
"""

import numpy as np
from writing import named

MASS, BRAKING, HEADWAY, RATE = 1650.0, 0.3 * 9.81, 1.8, 5.0
WANTED_SPEED, LEAD_SPEED = 24.0, 14.0


def instance(speed: float, margin: float) -> dict[str, float]:
    """`margin` is the barrier: the gap, less the headway and the distance to brake to the leader's speed."""
    drag, error = 0.1 + 5 * speed + 0.25 * speed**2, speed - WANTED_SPEED
    tracking, distance = 2 * error / MASS, (HEADWAY + (speed - LEAD_SPEED) / BRAKING) / MASS
    limits = np.array([tracking * drag - RATE * error**2, LEAD_SPEED - speed + distance * drag + RATE * margin])
    return named("limit", limits) | {"drag[0]": drag, "A[0][0]": tracking, "A[1][0]": distance}


def draw(random: np.random.Generator) -> dict[str, float]:
    """Any speed in the range, with a margin from a millimetre, where the barrier decides, to 100 m."""
    return instance(random.uniform(10, 30), 10 ** random.uniform(-3, 2))
