"""Makes the README's picture again: `python -m benchmarks.readme_plot`.

It shows the closed loop of the masses example under the core's golden model, over that under Clarabel's optimum.
"""

from pathlib import Path

import almforge
from almforge._closed_loop import settling_steps
from almforge._report.plots import closed_loop_picture

ROOT = Path(__file__).parent.parent


def main() -> None:
    core = almforge.design(almforge.load(ROOT / "examples" / "masses.toml"), board="ulx3s-85f", progress=print)
    loop = core.simulate()
    target = ROOT / "docs" / "masses.svg"
    target.write_text(closed_loop_picture(loop, settling_steps(loop)), "utf-8")
    print(f"Wrote {target}")


if __name__ == "__main__":
    main()
