"""What the bus wrappers show to the outside: packets, status codes and the register table.

The decoder, the C header, the testbench and the datasheet are all made from what is here. None of it may change
meaning; new things take reserved codes, bits and offsets.
"""

from dataclasses import dataclass
from typing import Literal

from almforge.golden.interface import Design, Status
from almforge.golden.storage import design_id

MAGIC = int.from_bytes(b"ALMF", "big")
LAYOUT_VERSION = 1
# The first word of a request packet. Its other bits are reserved.
COMMAND_WARM = 1


@dataclass(frozen=True)
class Code:
    name: str
    value: int
    meaning: str


# Codes below 16 are the core's, and come with outputs.
SHORT_PACKET = Code("SHORT_PACKET", 16, "Stream: `tlast` came before the last input word.")
LONG_PACKET = Code("LONG_PACKET", 17, "Stream: the last input word came without `tlast`.")
BAD_COMMAND = Code("BAD_COMMAND", 18, "Stream: a reserved bit of the command word was set.")
NO_ANSWER = Code("NO_ANSWER", 32, "Registers: no solve has ended since the last reset or START.")
WRONG_DESIGN = Code("WRONG_DESIGN", 33, "C driver: the core at that address is not this design.")
CODES = (
    Code("SOLVED", Status.SOLVED, "The exit test passed: see the guarantees."),
    Code("MAX_ITER", Status.MAX_ITER, "The iteration limit came first."),
    Code("MULTIPLIER_LIMIT", Status.MULTIPLIER_LIMIT, "The instance is infeasible, or outside the design."),
    Code("OUT_OF_RANGE", Status.OUT_OF_RANGE, "An input was outside its range and was clamped."),
    SHORT_PACKET,
    LONG_PACKET,
    BAD_COMMAND,
    NO_ANSWER,
    WRONG_DESIGN,
)
CODE_BITS = 8


@dataclass(frozen=True)
class Register:
    name: str
    offset: int
    access: Literal["read", "write", "read, write"]
    meaning: str
    # The names of its one-bit fields, from bit 0 up.
    flags: tuple[str, ...] = ()


REGISTERS = (
    Register("MAGIC", 0x00, "read", f"0x{MAGIC:08X}, in every core."),
    Register("VERSION", 0x04, "read", f"{LAYOUT_VERSION}. A later version only adds to this table."),
    Register("DESIGN_ID", 0x08, "read", "A hash of the design, which the driver checks."),
    Register("WORD_BYTES", 0x0C, "read", "4 or 8: the size of a word in both windows."),
    Register("INPUT_WORDS", 0x10, "read", "The number of input words."),
    Register("OUTPUT_WORDS", 0x14, "read", "The number of output words."),
    Register("INPUT_WINDOW", 0x18, "read", "The offset of the input words."),
    Register("OUTPUT_WINDOW", 0x1C, "read", "The offset of the output words."),
    Register(
        "CONTROL",
        0x40,
        "write",
        "START begins a solve, and abandons one that is running. WARM, written with it, asks for a warm start.",
        ("START", "WARM"),
    ),
    Register("STATE", 0x44, "read", "BUSY from START until the answer is in; then DONE.", ("BUSY", "DONE")),
    Register("IRQ_ENABLE", 0x48, "read, write", "Lets a pending interrupt drive `irq` high.", ("DONE",)),
    Register(
        "IRQ_PENDING", 0x4C, "read, write", "Set when a solve ends. Writing 1 clears it, as does START.", ("DONE",)
    ),
    Register("STATUS", 0x50, "read", "The status code of the last solve."),
    Register("ITERATIONS", 0x54, "read", "The iterations of the last solve, modulo 2³²."),
    Register("CYCLES", 0x58, "read", "The cycles for which the last solve was BUSY, modulo 2³²."),
)
# The registers, the inputs, the outputs and a reserved part each take a quarter of the address space.
_LEAST_WINDOW = 0x400


@dataclass(frozen=True)
class Layout:
    """The sizes that depend on the design."""

    design_id: int
    word_bytes: int
    input_words: int
    output_words: int

    @classmethod
    def of(cls, design: Design) -> "Layout":
        return cls(design_id(design), 4 if design.input_bits <= 32 else 8, len(design.inputs), len(design.outputs))

    @property
    def word_bits(self) -> int:
        return 8 * self.word_bytes

    @property
    def input_window(self) -> int:
        longest = self.word_bytes * max(self.input_words, self.output_words)
        return max(_LEAST_WINDOW, 1 << (longest - 1).bit_length())

    @property
    def output_window(self) -> int:
        return 2 * self.input_window

    @property
    def address_bits(self) -> int:
        return self.output_window.bit_length()

    def constants(self) -> dict[str, int]:
        """The registers that never change, by name."""
        return {
            "MAGIC": MAGIC,
            "VERSION": LAYOUT_VERSION,
            "DESIGN_ID": self.design_id,
            "WORD_BYTES": self.word_bytes,
            "INPUT_WORDS": self.input_words,
            "OUTPUT_WORDS": self.output_words,
            "INPUT_WINDOW": self.input_window,
            "OUTPUT_WINDOW": self.output_window,
        }
