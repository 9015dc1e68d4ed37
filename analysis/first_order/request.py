"""Which requests the first-order methods can serve."""

import numpy as np

from almforge.analysis.options import Options
from almforge.problem.form import StandardForm


def refusal(form: StandardForm, options: Options) -> tuple[str, str] | None:
    """The key at fault and the cause, if there is one."""
    method, fast = options.method, options.mode == "fast"
    constrained = np.isfinite([form.rows.lower.base, form.rows.upper.base]).any()
    if fast and method == "accelerated":
        return "method", '"accelerated" needs mode "certified"; use "alm"'
    if method and options.coordinates and (method == "admm") != (options.coordinates == "whitened"):
        return "method", f'"{method}" does not run in {options.coordinates} coordinates; leave `coordinates` out'
    if method == "pgm" and constrained:
        return "method", '"pgm" takes no constraints but bounds; use "alm"' + ' or "accelerated"' * (not fast)
    if method in ("alm", "accelerated") and not (fast or constrained):
        return "method", f'"{method}" needs constraints, and there are only bounds; use "pgm"'
    if (options.coordinates == "whitened" or (fast and method == "admm")) and (form.entries or form.curves):
        key, instead = ("method", '"alm"') if method else ("coordinates", '"box"')
        return key, f"ADMM takes no run-time matrices and no smooth terms; use {instead}"
    return None


def allows_admm(options: Options) -> bool:
    return options.method in (None, "admm") and options.coordinates != "box"


def allows_alm(options: Options) -> bool:
    """Or PGM, which is its inner loop alone."""
    return options.method != "admm" and options.coordinates != "whitened"
