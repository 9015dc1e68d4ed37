"""What to say about an unknown key. Keys a letter apart mean different things, so nearness alone gives no hint."""

import difflib
import re
from collections.abc import Iterable, Mapping

from almforge.problem.errors import expected


def _by_name(advice: Mapping[str, str]) -> dict[str, str]:
    return {name: text for names, text in advice.items() for name in names.split()}


# The names of MATLAB's MPC Toolbox, OSQP's examples, do-mpc and the textbooks.
MPC_NAMES = _by_name(
    {
        "N Np n_horizon PredictionHorizon prediction_horizon": "the number of steps predicted is horizon",
        "Nc Nu ControlHorizon": "the number of free moves is control_horizon",
        "Ts dt t_step": "the period is sample_time; add continuous = true if A and B are not yet sampled",
        "Qf QN Q_f Q_N Qt Pf P mterm": "the weight on the last state is terminal",
        "lterm": "the stage cost is given by the weights Q and R",
        "Weights": "the weights are Q on the states, R on the moves and R_rate on their changes, none of them squared",
        "rterm Rd Rdu R_du QDu dR ManipulatedVariablesRate": "the weight on the change of u is R_rate",
        "Qy OutputVariables OV": "the outputs y = Cx have the weight Q_y, and the bounds y_min and y_max",
        "ManipulatedVariables MV": "the moves have the bounds u_min, u_max, du_min and du_max, and the weight R",
        "Ad": "a model that is already sampled is A and B, without continuous = true",
        "Ac Bc": "a continuous model is A and B, with continuous = true and sample_time",
        "model_type": "a continuous model needs continuous = true and sample_time",
        "Bw Bv E d tvp": "a measured disturbance enters through Bd, and is the run-time input d, from d_min to d_max",
        "InputDelay input_delay dead_time": "the number of steps before a move acts is delay",
        "blocking move_blocking": "the lengths of the blocks over which u is held are moves",
        "StateName InputName OutputName names": "the names are x_names, u_names, y_names and d_names",
        "StateUnit InputUnit OutputUnit units": "the units are x_units, u_units, y_units and d_units",
        "x0 x_init xinit": "the state is a run-time input: give its range, x0_min and x0_max",
        "xr": "the reference for the states is x_ref",
        "ur": "the reference for the moves is u_ref",
        "yr": "the reference for the outputs is y_ref, with the weight Q_y",
        "lb ub bounds": "bounds are u_min and u_max on the moves, and x_min and x_max on the states",
        "RateMin RateMax rate_min rate_max": "bounds on the change of u in one step are du_min and du_max",
        "ECR soft_constraint penalty_term_cons": "soft is the cost of each unit by which a state or output is out",
    }
)
# The names of quadprog, linprog, qpsolvers and qpOASES.
QP_NAMES = _by_name(
    {
        "H Q": "the matrix of the cost ½xᵀPx is P",
        "f c g p": "the vector of the cost qᵀx is q",
        "r": "the cost's constant is constant",
        "Aeq beq A_eq b_eq": "equalities are rows of A whose l and u are equal; b makes every row one",
        "G h Aineq bineq A_ineq b_ineq A_ub b_ub Ain bin": "inequalities are rows of A with the limit u, not b",
        "lb ub LB UB lbx ubx bounds": "bounds on the variables are x_min and x_max",
        "lbA ubA lba uba": "the limits of the rows of A are l and u",
    }
)


def key_hint(word: str, known: Iterable[str], foreign: Mapping[str, str] | None = None) -> str:
    """The end of a message about an unknown key: what we call it, the key it misspells, or else a list."""
    known = list(known)
    if foreign and word in foreign:
        return foreign[word]
    meant = misspelt(word, known)
    return f"did you mean {meant}?" if meant else expected(known)


def misspelt(word: str, known: Iterable[str]) -> str | None:
    """The one known name that has the same symbols and indices, and the same words but for a slip."""
    meant = [name for name in known if _same(word[:100], name)]
    return meant[0] if len(meant) == 1 else None


def _same(word: str, name: str) -> bool:
    # In a name of one letter the case matters: Q is not q.
    if len(word) > 1 and _bare(word) == _bare(name):
        return True
    typed, meant = (re.findall(r"[^\W_]+", text) for text in (word, name))
    return len(typed) == len(meant) > 0 and all(a == b or _slip(a, b) for a, b in zip(typed, meant, strict=True))


def _bare(name: str) -> str:
    return re.sub(r"[-_ ]", "", name).casefold().replace("o", "0")


def _slip(typed: str, meant: str) -> bool:
    if not (typed + meant).isalpha() or min(len(typed), len(meant)) < 3:
        return False
    typed, meant = typed.lower(), meant.lower()
    return sorted(typed) == sorted(meant) or difflib.SequenceMatcher(None, typed, meant).ratio() >= 0.8


def range_hint(name: str) -> str:
    """For a signal of an MPC that is an input only if its range is given."""
    return f"give {name}_min and {name}_max"
