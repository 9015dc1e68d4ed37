"""Rebuilds the figures of Krupa, Inverso, Tribastone and Bemporad, and times `certify` on three cores.

python -m benchmarks.certify [paper | three_masses | masses | masses_bounded ...]
"""

import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import almforge
from almforge.analysis.smt.prover import Prover
from almforge.golden.formats import Format
from almforge.problem.load import load
from benchmarks.truncated import TruncatedPgm, certify_truncated, inner_product_error

EXAMPLES = Path(__file__).parent.parent / "examples"
PUBLISHED = {
    "step_error": 1.711e-6,
    "running_residual": 6.8949e-4,
    "exit_residual": 1.383e-3,
    "exit_step": 1.381e-3,
    "iteration_limit": 250,
    "distance": 0.0389,
    "objective": 2.7165e-4,
}
PUBLISHED_SECONDS = 11_338
MODES: dict[str, Literal["fast", "certified"]] = {
    "three_masses": "certified",
    "masses": "certified",
    "masses_bounded": "fast",
}


@contextmanager
def timed(what: str) -> Iterator[None]:
    """CPU seconds include those of the solvers' processes."""
    began, spent = time.monotonic(), sum(os.times()[:4])
    yield
    print(f"{what}: {time.monotonic() - began:.1f} s, {sum(os.times()[:4]) - spent:.1f} CPU s", flush=True)


def paper() -> None:
    with timed(f"The paper's figures (published: {PUBLISHED_SECONDS:,} s)"), Prover(600) as prover:
        example = inner_product_error(prover, length=20, reach=0.125, fraction=8)
        pgm = TruncatedPgm.of(load([EXAMPLES / "three_masses.toml"]), Format(32, 21))
        ours = vars(certify_truncated(prover, pgm, start_distance_squared=1))
    print(f"Example 1: {float(example)} (published: 0.069580078125)")
    for name, figure in ours.items():
        print(f"{name:<20} {figure:<12.6g} {f'(published: {PUBLISHED[name]:g})' if name in PUBLISHED else ''}")


def core(name: str) -> bool:
    with timed(f"{name}, {MODES[name]}: design"):
        designed = almforge.design(almforge.load(EXAMPLES / f"{name}.toml"), mode=MODES[name], cache=False)
    with timed(f"{name}, {MODES[name]}: certify"):
        certificate = designed.certify()
    print(certificate, end="\n\n")
    return bool(certificate)


def main(names: Sequence[str] = ()) -> int:
    chosen = names or ("paper", *MODES)
    if "paper" in chosen:
        paper()
    proved = [core(name) for name in MODES if name in chosen]
    return 0 if all(proved) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
