"""The instances that a problem names as being like those that will occur."""

from dataclasses import replace

import numpy as np

from almforge.problem import limits
from almforge.problem.errors import InputError
from almforge.problem.form import Floats, StandardForm


def with_examples(form: StandardForm, thetas: Floats) -> StandardForm:
    """The range stays as it was declared, and must hold them all."""
    inputs = form.inputs
    if form.starts is not None:
        raise InputError(form.source, "examples", "need a declared range of the state: give x0_min and x0_max")
    if not thetas.size:
        raise InputError(form.source, "examples", "expected at least one instance, with at least one run-time input")
    limits.check_count(form.source, "examples", len(thetas), limits.FILES, "instances")
    for k, j in np.argwhere((thetas < inputs.low) | (thetas > inputs.high))[:1]:
        span = f"[{inputs.low[j]:g}, {inputs.high[j]:g}]"
        cause = f"{inputs.names[j]} is outside {span} in instance {k + 1}, at {thetas[k, j]:.12g}"
        raise InputError(form.source, "examples", cause)
    return replace(form, inputs=replace(inputs, examples=thetas, named=True))


def over_whole_range(form: StandardForm) -> StandardForm:
    """As if it named none."""
    return replace(form, inputs=replace(form.inputs, examples=None, named=False)) if form.inputs.named else form
