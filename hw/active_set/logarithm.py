"""`rough_log` of the model, and the magnitude that it takes."""

from amaranth import Cat, Const, Module, Value

from almforge.golden.active_set.arithmetic import LOG_BITS, LOG_FRACTION
from almforge.hw.active_set.slots import gated
from almforge.hw.lib.registers import any_of, named, register


def magnitude(word: Value) -> Value:
    """The ones' complement of a negative word, without the sign."""
    return word[:-1] ^ word[-1].replicate(len(word) - 1)


def leading(m: Module, size: Value, fraction: int, *, pipelined: bool = False) -> tuple[Value, Value]:
    """The length of `size` in bits, and the `fraction` bits after its leading one: at once, or else a cycle later.

    The highest group of four bits that is not zero is picked first, and then the bit within it.
    """
    stage = register if pipelined else named
    # With a zero below, a length is the place of the leading one, and so splits into a group and a place.
    bits = Cat(Const(0, fraction + 1), size, Const(0, -(len(size) + 1) % 4))
    groups = (len(bits) - fraction) // 4
    filled = stage(m, Cat(bits[fraction + 4 * k : fraction + 4 * k + 4].any() for k in range(groups)), "filled")
    bits = stage(m, bits, "size")
    highest = named(m, Cat(filled[k] & ~filled[k + 1 :].any() for k in range(groups)), "highest")
    window = named(m, any_of(gated(highest[k], bits[4 * k : 4 * k + 4 + fraction]) for k in range(groups)), "window")
    tops = [window[fraction + k] & ~window[fraction + k + 1 :].any() for k in range(4)]
    group = any_of(gated(highest[k], k) for k in range(groups))
    after = any_of(gated(tops[k], window[k : k + fraction]) for k in range(4))
    return Cat(tops[1] | tops[3], tops[2] | tops[3], group), after


def rough_log(m: Module, size: Value) -> Value:
    """Two cycles later. In one, it would be the core's longest path."""
    length, after = leading(m, size, LOG_FRACTION, pipelined=True)
    return register(m, Cat(after, length, Const(0, LOG_BITS))[:LOG_BITS], "log")
