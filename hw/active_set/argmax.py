"""The argmax over the lanes and the groups. Of equal keys, the lowest row wins."""

from collections.abc import Sequence
from itertools import combinations

from amaranth import Cat, Module, Signal, Value
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.active_set.model import KEY_BITS
from almforge.golden.pipeline import FAN_IN
from almforge.hw.active_set.slots import gated
from almforge.hw.lib.registers import any_of, named, register


class Argmax(wiring.Component):
    """`best` is the offer with the largest key so far, then its `place`. An offer is a key, followed by anything.

    The `offers` stand in cycle 0 and their `place` in cycle `stages`; `best` has taken them in a cycle later. `clear`
    begins anew, from the key `threshold`, and `found` says that an offer has passed that.
    """

    def __init__(self, *, offer: data.StructLayout, lanes: int, stages: int, place_bits: int) -> None:
        self._stages = stages
        super().__init__(
            {
                "offers": In(offer).array(lanes),
                "place": In(place_bits),
                "clear": In(1),
                "threshold": In(KEY_BITS),
                "best": Out(offer),
                "best_place": Out(place_bits),
                "found": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        level = [offer.as_value() for offer in self.offers]
        for stage in range(self._stages):
            level = [
                register(m, _largest(m, level[first : first + FAN_IN]), f"level{stage}")
                for first in range(0, len(level), FAN_IN)
            ]
        best = Signal(len(level[0]) + len(self.place) + 1, reset_less=True)
        with m.If(self.clear):
            m.d.sync += best.eq(self.threshold)
        with m.Else():
            m.d.sync += best.eq(_largest(m, [best, *(Cat(offer, self.place, 1) for offer in level)]))
        m.d.comb += Cat(self.best, self.best_place, self.found).eq(best)
        return m


def _largest(m: Module, offers: Sequence[Value]) -> Value:
    """All pairs are compared side by side."""
    beats: list[list[Value]] = [[] for _ in offers]
    for first, second in combinations(range(len(offers)), 2):
        # A difference takes a carry chain. Synthesis would make so short a comparison of LUTs, five deep.
        later = named(m, offers[first][:KEY_BITS] - offers[second][:KEY_BITS], "difference")[-1]
        beats[first].append(~later)
        beats[second].append(later)
    return any_of(gated(Cat(wins).all(), offer) for wins, offer in zip(beats, offers, strict=True))
