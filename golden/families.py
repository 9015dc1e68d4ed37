"""The families of cores, by their tag in design.json."""

from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.interface import Design
from almforge.golden.newton.design import NewtonDesign

FAMILIES: dict[str, type[Design]] = {kind.family: kind for kind in (FirstOrderDesign, ActiveSetDesign, NewtonDesign)}
# What a missing tag means. It is never written, so that the ids of released designs stay.
UNTAGGED = FirstOrderDesign.family
