"""Properties of the emitted core. Monitors watch its ports and a few wires inside, by their names in the Verilog."""

from amaranth import Cat, Const, Mux, Signal, Value, signed

from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.model import KEY_BITS
from almforge.golden.active_set.rows import STATE_BITS, Kind
from almforge.golden.active_set.schedule import GATHERED
from almforge.golden.interface import Status
from almforge.hw.active_set.lane import offer_layout
from almforge.hw.active_set.sequencer import position_layout
from almforge.hw.lib.properties import Monitor, implies
from almforge.hw.lib.registers import address_bits
from almforge.hw.lib.timeline import BOX, HANDSHAKES, MULTIPLIER_BOX, SPARE_CYCLES, TERMINATION, DeadlineTimeline

VERDICT = "circuit_verdict"
CLAIMS = {VERDICT: "The emitted core gives this many answers as solved with no check passed since its last step"}
_CONTROL = ("input_port", "supervisor", "output_port")


def core_bounds(design: ActiveSetDesign) -> dict[str, int]:
    return {BOX: 0, MULTIPLIER_BOX: 0, HANDSHAKES: 0, VERDICT: 0, TERMINATION: design.worst_case_cycles}


def control_monitor(design: ActiveSetDesign) -> Monitor:
    """The supervisor and the ports alone: it holds whatever the sequencer and the datapath do."""
    # The covers are reached with a sequencer that stays busy.
    reach = design.worst_case_cycles + SPARE_CYCLES
    monitor = Monitor(SPARE_CYCLES, reach, cut=_all_but(*_CONTROL), steered=True, level=1)
    timeline = _Timeline(monitor, design)
    timeline.require_streams()
    monitor.cover("a solve that takes the whole limit", timeline.require_limit(design.worst_case_cycles))
    return monitor


def output_monitor(design: ActiveSetDesign) -> Monitor:
    """The words that enter the output port's buffer, whatever the lanes hold and however the solve ends."""
    schedule, cut = design.schedule, _all_but(*_CONTROL, "bounds")
    monitor = Monitor(SPARE_CYCLES, design.worst_case_cycles + SPARE_CYCLES, cut=cut, steered=True)
    timeline = _Timeline(monitor, design)
    timeline.require_streams(handshakes=None, termination=None)
    answering, since, release = timeline.answering, timeline.since, timeline.to_first - 1

    each = schedule.reads // schedule.outputs
    write, element = (
        monitor.probe("output_port.write"),
        monitor.probe("output_port.written", address_bits(schedule.outputs)),
    )
    # The outputs have their turns in the cycles just before the release.
    turns = since - (release - schedule.reads)
    timeline.lemmas(element == Mux(answering & (turns > 0) & (since < release), turns.as_unsigned() // each, 0))
    word = monitor.probe("output_port.words__0", signed(design.port_bits))
    lower, upper = (monitor.entry(ends, element) for ends in design.output_bounds)
    monitor.require_inside(BOX, "output", write, element, word, lower, upper)
    monitor.cover("the last output's write", write & (element == schedule.outputs - 1))
    return monitor


def multiplier_monitor(design: ActiveSetDesign) -> Monitor:
    """The pivot unit alone: it holds for any row, state and word that is gathered."""
    rows, word, depth = design.rows, signed(design.word.bits), GATHERED + SPARE_CYCLES
    monitor = Monitor(depth, depth, cut=[*_all_but("pivot"), r"pivot__root\w*"])
    row = monitor.before(monitor.probe("pivot.row", address_bits(len(rows))), GATHERED)
    # A word stands at the clamp a cycle before its multiplier, and its state a cycle before that.
    valid = monitor.before(monitor.probe("pivot.is_multiplier"), 1) & (row < len(rows))
    valid &= monitor.before(Const(1), GATHERED)
    # A row that holds its multiplier repeats the one that it was last given.
    valid &= monitor.before(monitor.probe("pivot.state", STATE_BITS)[1:] != Kind.INSIDE, 2)
    lower, upper = monitor.entry(rows.least, row), monitor.entry(rows.most, row)
    multiplier = monitor.probe("pivot.multiplier", word)
    monitor.require_inside(MULTIPLIER_BOX, "multiplier", valid, row, multiplier, lower, upper)
    monitor.cover("a new multiplier", valid)
    return monitor


def verdict_monitor(design: ActiveSetDesign) -> Monitor:
    """All but the lanes and the pivot unit: it holds for any keys and multipliers that those give."""
    cut = _all_but(*_CONTROL, "sequencer", "decoder", "argmax", "gap")
    depth = design.schedule.argmax_stages + SPARE_CYCLES
    monitor = Monitor(depth, design.worst_case_cycles + SPARE_CYCLES, cut=cut, steered=True)
    timeline, m, probe = _Timeline(monitor, design), monitor.m, monitor.probe
    timeline.require_streams(handshakes=None, termination=None)
    position, port = position_layout(design), timeline.port
    at, checked, passed = position(probe("sequencer.at", position.size)), Signal(), Signal()
    with m.If(port["rst"]):
        m.d.sync += checked.eq(0)
    with m.Elif(at.start | at.update | at.check):
        m.d.sync += checked.eq(at.check & ~at.relaxing)
    objection, too_large = _objection(timeline, design), _too_large(timeline, design)
    with m.If(timeline.iterating):
        m.d.sync += passed.eq(checked & at.choose & probe("sequencer.chosen") & ~objection)
    with m.Elif(timeline.answering & (timeline.since == timeline.to_first - 1)):
        m.d.sync += passed.eq(passed & ~too_large)

    solved, released = probe("out_status", 2) == Status.SOLVED, timeline.since >= timeline.to_first
    timeline.lemmas(
        probe("sequencer.checked") == checked,
        implies(timeline.answering & ~released & probe("supervisor.converged"), passed),
        implies(timeline.answering & released & solved, passed),
    )
    monitor.require(VERDICT, "solved follows a check that passed", implies(port["out_valid"] & solved, passed), port)
    monitor.cover("a solved answer", port["out_valid"] & solved)
    return monitor


def _objection(timeline: "_Timeline", design: ActiveSetDesign) -> Value:
    """Whether any lane's key has passed the threshold since the argmax began its sweep."""
    monitor, size = timeline.monitor, offer_layout(design).size
    m, threshold, objection = monitor.m, Signal(KEY_BITS), Signal()
    offers = (monitor.probe(f"argmax.offers__{lane}", size) for lane in range(design.lanes))
    keys = [monitor.before(offer[:KEY_BITS], design.schedule.argmax_stages) for offer in offers]
    with m.If(monitor.probe("argmax.clear")):
        m.d.sync += [threshold.eq(monitor.probe("argmax.threshold", KEY_BITS)), objection.eq(0)]
    with m.Else():
        m.d.sync += objection.eq(objection | Cat(key > threshold for key in keys).any())
    best = monitor.probe("argmax.best", size)[:KEY_BITS]
    timeline.lemmas(implies(~monitor.probe("argmax.found"), ~objection, best == threshold))
    return objection


def _too_large(timeline: "_Timeline", design: ActiveSetDesign) -> Value:
    """Whether the multipliers since the last step, but for those of the last two cycles, have summed past the limit."""
    if design.sum_limit is None:
        return Const(0)
    monitor, bits = timeline.monitor, design.word.bits
    multiplier, total = monitor.probe("gap.multiplier", signed(bits)), Signal(bits + 1)
    clear = monitor.probe("gap.clear") | timeline.port["rst"]
    size = Mux(monitor.probe("gap.valid") & ~clear, Mux(multiplier < 0, -1 - multiplier, multiplier), 0)
    over = total > design.sum_limit
    monitor.m.d.sync += total.eq(Mux(clear, 0, Mux(over, total, total + monitor.before(size))))
    timeline.lemmas(monitor.probe("gap.room", signed(bits + 1)) + total == design.sum_limit)
    return monitor.before(over & ~clear)


def _all_but(*instances: str) -> list[str]:
    return [rf"(?!(?:{'|'.join(instances)})(?:__|\())\w+"]


class _Timeline(DeadlineTimeline):
    def __init__(self, monitor: Monitor, design: ActiveSetDesign) -> None:
        finish = monitor.probe("supervisor.finish")
        super().__init__(monitor, design, finish=finish, to_last=design.schedule.output() + 1, deadline=design.deadline)
        self._tie_supervisor(design.deadline)

    def _tie_supervisor(self, deadline: int) -> None:
        probe, release = self.monitor.probe, self.to_first - 1
        self.lemmas(
            probe("supervisor.running") == self.iterating,
            implies(self.iterating | self.answering, self.elapsed >= 1, self.elapsed < deadline),
            implies(self.iterating, probe("supervisor.elapsed", range(deadline + 1)) == self.elapsed),
            probe("supervisor.since", range(release + 1))
            == Mux(self.answering & (self.since < release), self.since, 0),
        )
