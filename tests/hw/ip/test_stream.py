import ip_cores
import pytest

from almforge.golden.interface import Status

# The published numbers, on purpose not taken from the table under test.
SHORT_PACKET, LONG_PACKET, BAD_COMMAND = 16, 17, 18


@pytest.fixture(scope="module", params=ip_cores.KINDS)
def core(request):
    return ip_cores.core(request.param)


@pytest.fixture(scope="module")
def simulator(core):
    with core.bus("axis") as call:
        yield call


@pytest.fixture(params=[0, 0.5], ids=["steady", "stalling"])
def exchange(request, core, simulator):
    simulator("pause", request.param)
    simulator("reset")

    def exchange(requests):
        answers, extra = simulator("exchange", requests, len(requests))
        assert not extra
        return [[core.signed(word) for word in answer] for answer in answers]

    return exchange


def test_every_answer_equals_the_golden_model(core, exchange):
    words, warm = core.instances(12)
    expected = core.expected(words, warm)
    assert expected != core.expected(words, [False] * 12)
    assert exchange([[int(wish), *row] for wish, row in zip(warm, words.tolist(), strict=True)]) == expected


def test_a_malformed_packet_gets_an_error_and_the_next_solve_is_right_and_cold(core, exchange):
    row = core.instances(1)[0][0].tolist()
    [right] = core.expected([row], [False])
    malformed = [([0, *row[:length]], SHORT_PACKET) for length in range(len(row))]
    malformed += [([0, *row, 0], LONG_PACKET), ([0, *row] * 30, LONG_PACKET)]
    malformed += [([2, *row], BAD_COMMAND), ([1 << (core.layout.word_bits - 1), *row], BAD_COMMAND)]
    answers = exchange([packet for bad, _ in malformed for packet in (bad, [1, *row])])
    assert answers == [answer for _, code in malformed for answer in ([code, 0], right)]


def test_a_word_too_wide_for_the_core_is_out_of_range_and_does_not_wrap(core, exchange):
    wrapping = 1 << core.design.input_bits
    half = 1 << (core.layout.word_bits - 1)
    rest = core.instances(1)[0][0, 1:].tolist()
    rows = [[word, *rest] for word in (wrapping, -wrapping, wrapping // 2, -wrapping // 2 - 1, half - 1, -half)]
    answers = exchange([[0, *row] for row in rows])
    assert answers == core.expected(rows, [False] * len(rows))
    assert {answer[0] for answer in answers} == {Status.OUT_OF_RANGE}


def test_a_reset_drops_the_solve_in_hand(core, simulator, exchange):
    first, _, second = core.instances(3)[0].tolist()
    simulator("exchange", [[0, *first]], 0)
    simulator("reset")
    assert exchange([[1, *second]]) == core.expected([second], [False])
