import ip_cores
import pytest

from almforge.golden.first_order.model import solve
from almforge.golden.interface import Status
from almforge.golden.storage import design_id

# The published numbers, on purpose not taken from the table under test.
CONTROL, STATE, IRQ_ENABLE, IRQ_PENDING, STATUS, ITERATIONS, CYCLES = range(0x40, 0x5C, 4)
INPUTS, OUTPUTS = 0x400, 0x800
START, WARM, BUSY, DONE, NO_ANSWER, SLVERR = 1, 2, 1, 2, 32, 2


class Registers:
    def __init__(self, core, call):
        self.core, self.call, self.size = core, call, core.layout.word_bytes

    def read(self, offset, size=4):
        value, response = self.call("read", offset, size)
        assert response == 0
        return value

    def write(self, offset, value, size=4):
        assert self.call("write", offset, value, size) == 0

    def load(self, row):
        for index, word in enumerate(row):
            self.write(INPUTS + self.size * index, int(word), self.size)

    def answer(self):
        self.call("await_irq")
        words = [self.read(OUTPUTS + self.size * index, self.size) for index in range(self.core.layout.output_words)]
        return [self.read(STATUS), self.read(ITERATIONS), *map(self.core.signed, words)]


@pytest.fixture(scope="module", params=ip_cores.KINDS)
def core(request):
    return ip_cores.core(request.param)


@pytest.fixture(scope="module")
def simulator(core):
    with core.bus("axil") as call:
        yield call


@pytest.fixture(params=[0, 0.5], ids=["steady", "stalling"])
def bus(request, core, simulator):
    simulator("pause", request.param)
    simulator("reset")
    registers = Registers(core, simulator)
    registers.write(IRQ_ENABLE, 1)
    return registers


def test_the_core_describes_itself(core, bus):
    design = core.design
    sizes = [4 if design.input_bits <= 32 else 8, len(design.inputs), len(design.outputs), INPUTS, OUTPUTS]
    assert [bus.read(offset) for offset in range(0, 0x20, 4)] == [0x414C4D46, 1, design_id(design), *sizes]
    assert (bus.read(STATE), bus.read(STATUS)) == (0, NO_ANSWER)


def test_every_answer_equals_the_golden_model(core, bus):
    words, warm = core.instances(8)
    for row, wish, expected in zip(words, warm, core.expected(words, warm), strict=True):
        bus.load(row)
        bus.write(CONTROL, START | WARM * wish)
        assert bus.answer() == expected


def test_a_running_solve_shows_no_answer_and_then_its_cycles(core, bus):
    words, _ = core.instances(1)
    bus.load(words[0])
    for _ in range(2):
        bus.write(CONTROL, START)
        assert bus.call("together", ["read", STATE, 4], ["read", STATUS, 4]) == [[BUSY, 0], [NO_ANSWER, 0]]
        bus.call("await_irq")
        assert (bus.read(STATE), bus.read(STATUS)) == (DONE, Status.SOLVED)
        assert bus.read(CYCLES) == solve(core.design, words).cycles[0] + 4


def test_the_interrupt_is_masked_and_cleared(core, bus):
    bus.write(IRQ_ENABLE, 0)
    bus.write(CONTROL, START)
    bus.call("wait", 2000)
    assert (bus.read(IRQ_PENDING), bus.call("irq")) == (1, 0)
    bus.write(IRQ_ENABLE, 1)
    bus.write(IRQ_PENDING, 0)
    assert bus.call("irq") == 1
    bus.write(IRQ_PENDING, 1)
    assert (bus.call("irq"), bus.read(IRQ_PENDING), bus.read(STATE)) == (0, 0, DONE)


def test_inputs_may_be_read_and_rewritten_straight_after_start(core, bus):
    first, _, second = core.instances(3)[0].tolist()
    bus.load(first)
    rewrites = [["write", INPUTS + bus.size * i, word, bus.size] for i, word in reversed(list(enumerate(second)))]
    bus.call("together", ["write", CONTROL, START, 4], *rewrites)
    assert [bus.answer()] == core.expected([first], [False])
    reads = bus.call("together", ["write", CONTROL, START, 4], *[["read", INPUTS, bus.size]] * 4)[1:]
    assert [core.signed(word) for word, _ in reads] == [second[0]] * 4
    assert [bus.answer()] == core.expected([second], [False])


def test_start_abandons_a_running_solve_at_any_moment(core, bus):
    words = core.instances(3)[0]
    [expected], cycles = core.expected(words[2:], [False]), int(solve(core.design, words[:1]).cycles[0])
    changed = [["write", INPUTS + bus.size * i, word, bus.size] for i, word in enumerate(words[2].tolist())]
    for delay in [1, cycles // 2, *range(cycles - 14, cycles + 8)]:
        bus.load(words[0])
        bus.call("together", ["write", CONTROL, START, 4], *changed, ["wait", delay])
        bus.write(CONTROL, START)
        assert bus.answer() == expected
        assert bus.read(CYCLES) <= solve(core.design, words[2:]).cycles[0] + 6


def test_byte_strobes_are_obeyed(bus):
    bus.write(INPUTS, 0x11223344)
    bus.write(INPUTS + 2, 0xAB, 1)
    bus.write(CONTROL + 1, 0xFF, 1)
    assert (bus.read(INPUTS), bus.read(STATE)) == (0x11AB3344, 0)


def test_an_access_outside_the_table_is_an_error_and_changes_nothing(core, bus):
    bus.write(INPUTS, 7)
    past = [INPUTS + bus.size * core.layout.input_words, OUTPUTS + bus.size * core.layout.output_words]
    for offset in (0x20, 0x5C, 0x3FC, *past, 0x600, 0xC00, 0xC40):
        assert (bus.call("read", offset, 4), bus.call("write", offset, 1, 4)) == ([0, SLVERR], SLVERR)
    assert [bus.call("write", offset, 1, 4) for offset in (0, STATUS, OUTPUTS)] == [SLVERR] * 3
    assert (bus.read(INPUTS), bus.read(STATE)) == (7, 0)
