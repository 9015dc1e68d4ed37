"""The claims that hold for a first-order design whatever the status."""

import numpy as np

from almforge.analysis.claims import structural_claims
from almforge.analysis.options import Guarantee
from almforge.analysis.overshoot import Limit, computed_limit, constant_limit, overshoot_guarantee
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import INPUT, Role
from almforge.problem.form import StandardForm


def structural_guarantees(form: StandardForm, design: FirstOrderDesign) -> list[Guarantee]:
    return structural_claims(design.formats.accumulator.bits, design.worst_case_cycles, bounds_guarantee(form, design))


def bounds_guarantee(form: StandardForm, design: FirstOrderDesign) -> Guarantee:
    block, count = design.block(design.output.block), len(design.outputs)

    def limit(role: Role) -> Limit:
        constant = block.lower if role is Role.LOWER else block.upper
        if constant is not None:
            return constant_limit(form, design, constant[:count])
        (phase,) = (phase for phase in design.setup if phase.block == block.name and phase.role is role)
        matrix = phase.matrices.get(INPUT, np.zeros((count, 0)))[:count] * 2.0**-phase.shift
        return computed_limit(form, design, matrix, phase.bias[:count])

    constant = block.lower is not None and block.upper is not None
    return overshoot_guarantee(form, design, limit(Role.LOWER), limit(Role.UPPER), constant=constant)
