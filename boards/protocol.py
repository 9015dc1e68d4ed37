"""The bytes between host and bridge. `docs/boards.md` gives the same as tables.

A frame is START, numbers, a CRC-32, END. A number is cut into groups of seven bits, one to a byte and the most
significant first, so only START and END have the top bit set and every frame can be found after any damage.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

from almforge.golden.interface import Design
from almforge.golden.storage import design_id

BAUD = 115_200
START = 0xA5
END = 0xDA
GROUP_BITS = 7

TICKET_BITS = 16
CHECKSUM_GROUPS = 5
# The ticket, with the warm bit above it.
REQUEST_HEAD_GROUPS = 3
# The numbers that open a reply, in order, each with its count of groups.
REPLY_HEAD = {"design_id": 5, "ticket": 3, "receipt": 5, "status": 1, "iterations": 5, "cycles": 7}

# Any frame that is not a valid request is answered with the bridge's last reply.
QUERY = bytes([START, END])


@dataclass(frozen=True)
class Reply:
    """The bridge's last solve. `receipt` is that request's checksum; `ticket` is what the next must carry."""

    design_id: int
    ticket: int
    receipt: int
    status: int
    iterations: int
    cycles: int
    payload: bytes


def groups(bits: int) -> int:
    return -(-bits // GROUP_BITS)


def next_ticket(ticket: int) -> int:
    """Counts with the top bit set, so that ticket 0 always means that the board has just been reset."""
    top = 1 << (TICKET_BITS - 1)
    return top | (ticket + 1) % top


def pack(number: int, count: int) -> bytes:
    return bytes((number >> (GROUP_BITS * place)) & 0x7F for place in reversed(range(count)))


def unpack(data: bytes) -> int:
    return sum(byte << (GROUP_BITS * place) for place, byte in enumerate(reversed(data)))


class Packets:
    """The frames of one design."""

    def __init__(self, design: Design) -> None:
        self.design_id = design_id(design)
        self._input_bits = design.input_bits
        self._output_bits = design.output_bits
        self.reply_bytes = (
            2 + sum(REPLY_HEAD.values()) + len(design.outputs) * groups(self._output_bits) + CHECKSUM_GROUPS
        )

    def request(self, ticket: int, words: Sequence[int], warm: bool) -> tuple[bytes, int]:
        """The frame and its checksum. That starts from the design ID, so no other design's bridge accepts it."""
        body = pack(int(warm) << TICKET_BITS | ticket, REQUEST_HEAD_GROUPS)
        body += b"".join(pack(int(word), groups(self._input_bits)) for word in words)
        checksum = zlib.crc32(body, self.design_id)
        return bytes([START, *body, *pack(checksum, CHECKSUM_GROUPS), END]), checksum

    def outputs(self, reply: Reply) -> list[int]:
        size, sign = groups(self._output_bits), 1 << (self._output_bits - 1)
        words = (unpack(reply.payload[at : at + size]) for at in range(0, len(reply.payload), size))
        return [(word ^ sign) - sign for word in words]


def parse_reply(data: bytes) -> Reply | None:
    """The frame that `data` ends with, from any design's bridge. None if it is damaged."""
    _, started, frame = data.rpartition(bytes([START]))
    body, checksum = frame[: -1 - CHECKSUM_GROUPS], frame[-1 - CHECKSUM_GROUPS : -1]
    if not started or len(body) < sum(REPLY_HEAD.values()) or frame[-1] != END:
        return None
    if checksum != pack(zlib.crc32(body), CHECKSUM_GROUPS):
        return None
    head = {}
    for name, count in REPLY_HEAD.items():
        head[name], body = unpack(body[:count]), body[count:]
    return Reply(**head, payload=body)
