"""The floorplan, on a netlist with the shape that Yosys gives the array."""

from itertools import count

from almforge.boards.floorplan import fix_sites
from almforge.hw.lib.names import LEAF


def array_netlist(units, lanes):
    """One bit of each bus. A block RAM feeds a lane's coefficients, and a lane's multipliers share its operand."""
    cells, nets, bits = {}, {}, count(2)

    def cell(name, kind, **ports):
        cells[name] = {"type": kind, "attributes": {}, "connections": {port: [bit] for port, bit in ports.items()}}

    for lane in range(lanes):
        operand, read, coefficient = next(bits), next(bits), next(bits)
        cell(f"ram{lane}", "DP16KD", DOA0=read)
        cell(f"coefficient{lane}", "TRELLIS_FF", DI=read, Q=coefficient)
        for unit in range(units):
            product, leaf = next(bits), next(bits)
            cell(f"multiplier{unit}_{lane}", "MULT18X18D", A0=coefficient, A1="0", B0=operand, P0=product)
            cell(f"product{unit}_{lane}", "TRELLIS_FF", DI=product, Q=leaf)
            nets[f"core.row{unit}.{LEAF}{lane}"] = {"bits": [leaf]}
    return {"modules": {"top": {"attributes": {"top": "1"}, "cells": cells, "netnames": nets}}}


def test_cells_that_work_together_get_neighbouring_sites():
    netlist = array_netlist(2, 8)
    fix_sites(netlist, "LFE5U-85F")
    cells = netlist["modules"]["top"]["cells"]
    sites = {name: cell["attributes"]["BEL"] for name, cell in cells.items() if cell["type"] != "TRELLIS_FF"}
    assert len(set(sites.values())) == 16 + 8

    def distance(one, other):
        pairs = zip(sites[one].split("/")[:2], sites[other].split("/")[:2], strict=True)
        return sum(abs(int(a[1:]) - int(b[1:])) for a, b in pairs)

    for lane in range(8):
        assert distance(f"multiplier0_{lane}", f"multiplier1_{lane}") <= 6
        assert distance(f"multiplier0_{lane}", f"multiplier0_{lane // 4 * 4}") <= 22
        assert distance(f"multiplier0_{lane}", f"ram{lane}") <= 18


def test_an_array_too_large_for_the_device_is_left_for_nextpnr_to_refuse():
    netlist = array_netlist(2, 15)
    fix_sites(netlist, "LFE5U-25F")
    assert netlist == array_netlist(2, 15)
