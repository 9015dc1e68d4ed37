"""From the files and flags of a command to its core. Everything is checked before the search begins."""

from argparse import Namespace
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from almforge._core import Core, new_core
from almforge._deadline.timing import assumed_timing
from almforge._options import KEYS, assignments, find_board, overridden, requested
from almforge._solving import gather_instances, one_instance
from almforge._store.cache import has_own_curve
from almforge._store.files import check_waves, check_writable
from almforge._store.saved import Saved, read_saved
from almforge.analysis.options import Options, Progress
from almforge.boards.catalog import BOARDS, Board
from almforge.problem.errors import InputError, warn
from almforge.problem.form import Floats, StandardForm
from almforge.problem.instances import instance_from_file
from almforge.problem.load import load


@dataclass(frozen=True)
class Job:
    form: StandardForm
    options: Options
    board: Board | None
    use_cache: bool
    saved: Saved | None = None
    # Data files that follow a saved design, as its instances.
    instance_files: tuple[Path, ...] = ()

    def instances(self, csv: str | None, typed: list[str]) -> Floats:
        if typed:
            if csv or self.instance_files:
                raise InputError(self.form.source, "--input", "cannot be given together with a file of instances")
            return one_instance(self.form, assignments(typed, self.form.source, "--input"), "--input")[None]
        if not self.instance_files:
            return gather_instances(self.form, csv)
        if csv:
            raise InputError(csv, "--instances", "cannot be given together with data files as instances")
        return np.array([instance_from_file(self.form, path) for path in self.instance_files])

    def core(self, progress: Progress, *, even_if_late: bool = False) -> Core:
        """A new design that misses its deadline raises NoDesign, unless the command is to show the best there is."""
        if self.saved:
            changed = _contradictions(self.saved, self.options, self.board)
            if not changed:
                options = replace(self.saved.options, clock_mhz=self.options.clock_mhz)
                return Core(replace(self.saved, options=options), self.board, progress)
            cause = f"the saved design was made for another {' and '.join(changed)}"
            if has_own_curve(self.form):
                raise InputError(self.form.source, "", f"{cause}, and its own curve can be designed only from Python")
            warn(self.form.source, f"{cause}, so its problem is designed again")
        name = self.saved.board_name if self.saved else None
        return new_core(
            self.form,
            self.options,
            self.board,
            progress,
            use_cache=self.use_cache,
            even_if_late=even_if_late,
            board_name=name,
        )


def read_job(arguments: Namespace, *, takes_instances: bool = False, doubtful: bool = False) -> Job:
    files = [Path(file) for file in arguments.files]
    designs = [file for file in files if file.suffix.lower() == ".json"]
    if designs and len(files) > 1 and not (takes_instances and designs == files[:1]):
        raise InputError(str(designs[-1]), "", "a saved design stands alone; only `solve` takes data files after it")
    board = find_board(arguments.board, str(files[0]))
    if getattr(arguments, "output", None) is not None:
        check_writable(arguments.output)
    check_waves(getattr(arguments, "waves", None))

    saved = read_saved(designs[0], doubtful=doubtful) if designs else None
    form = replace(saved.form, source=str(designs[0])) if saved else load(files)
    asked = {key: getattr(arguments, key) for key in KEYS}
    options = overridden(saved.options if saved else requested(form), asked, form.source, board)
    if not saved:
        return Job(form, options, board, not arguments.no_cache)
    return Job(form, options, board or BOARDS.get(saved.board_name or ""), not arguments.no_cache, saved, (*files[1:],))


def _contradictions(saved: Saved, options: Options, board: Board | None) -> list[str]:
    """The flags that ask for another design. A board or a clock that suits the saved one is no reason."""
    before, now = asdict(saved.options), asdict(options)
    keys = [key for key in KEYS if key != "clock_mhz" and now[key] not in (before[key], None)]
    changed = [f"--{key.replace('_', '-')}" for key in keys]
    device, design = options.device, saved.outcome.design
    late = assumed_timing(saved.form, design, options, board).late
    if late and options.clock_mhz != saved.options.clock_mhz:
        changed.append("--clock")
    if device and device != saved.options.device:
        needed, capacity = asdict(design.resources(device)), asdict(device.capacity)
        if late or design.dsp_bits != device.dsp_bits or any(needed[key] > capacity[key] for key in needed):
            changed.append("--board")
    return changed
