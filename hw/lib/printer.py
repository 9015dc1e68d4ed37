"""Prints Yosys's JSON netlist of an Amaranth design as Verilog-2005 that an engineer can read and lint.

Yosys's own writer numbers its wires, scrambles the ports and leaves operands to be extended by context. Here each
operand has its operator's width, and a wire that has no name is called after what it feeds.
"""

import re
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, groupby
from typing import Any

from almforge.golden.support.errors import ToolError
from almforge.hw.lib.names import KEYWORDS
from almforge.hw.lib.registers import REPLICA

# Least significant first: a net's number, or a constant "0", "1" or "x".
Bits = Sequence[int | str]
Json = dict[str, Any]

_BITWISE = {"$and": "&", "$or": "|", "$xor": "^"}
_ARITHMETIC = {"$add": "+", "$sub": "-"}
_EQUALITIES = {"$eq": "==", "$ne": "!="}
_ORDERS = {"$lt": "<", "$le": "<=", "$gt": ">", "$ge": ">="}
_SHIFTS = {"$shl": "<<", "$shr": ">>", "$shift": ">>>", "$sshr": ">>>"}
_UNARY = {"$not": "~", "$neg": "-", "$pos": ""}
_REDUCTIONS = {"$reduce_and": "&", "$reduce_or": "|", "$reduce_bool": "|", "$reduce_xor": "^", "$logic_not": "~|"}
# These mean the same inside another expression, whatever its sign.
_NESTABLE = {"$mux", "$not", *_BITWISE, *_EQUALITIES, *_ORDERS, *_REDUCTIONS}
_DEEPEST_NESTING = 2
_KEEP = '(* keep = "true" *) '


def print_modules(modules: Mapping[str, Json], top: str, port_order: Sequence[str]) -> str:
    """`top` comes first. Ports run: clocks, resets, those in `port_order`, other inputs, other outputs."""
    printers = {name: _Module(name, modules[name], port_order if name == top else ()) for name in sorted(modules)}
    return "\n".join(printers[name].text(printers) for name in sorted(printers, key=lambda name: name != top))


class _Module:
    def __init__(self, name: str, module: Json, port_order: Sequence[str]) -> None:
        self.name, self.cells = name, dict(sorted(module["cells"].items(), key=lambda item: _natural(item[0])))
        ports = {name: port for name, port in module["ports"].items() if port["bits"]}
        self.nets = {
            name: net
            for name, net in sorted(module["netnames"].items(), key=lambda item: _natural(item[0]))
            if name in ports or (net["bits"] and name[0] not in "$\\")
        }
        self.taken = set(KEYWORDS)
        # Amaranth ends a repeated name with $ and a number. The others keep theirs, since proofs and benches use them.
        named = [*self.nets, *(name for name in self.cells if name[0] != "$")]
        self.names = {name: self.fresh(self.stem(name)) for name in sorted(named, key=lambda name: "$" in name)}

        def place(port: str) -> tuple[Any, ...]:
            listed = port_order.index(port) if port in port_order else len(port_order)
            clock, reset = (not re.search(end, port) for end in ("(^a?|_)clk$", "(^|_)rst$|^aresetn$"))
            return clock, reset, listed, ports[port]["direction"], _natural(self.names[port])

        self.ports = {port: ports[port]["direction"] for port in sorted(ports, key=place)}
        self.aliases: dict[tuple[int | str, ...], list[str]] = {}

        def preference(net: str) -> tuple[Any, ...]:
            return not net.startswith(REPLICA), _natural(net.partition("$")[2]), net not in ports

        for name in sorted(self.nets, key=preference):
            self.aliases.setdefault(tuple(self.nets[name]["bits"]), []).append(name)
        self.initial = {
            bit: value
            for net in module["netnames"].values()
            for bit, value in zip(net["bits"], net["attributes"].get("init", "")[::-1], strict=False)
        }
        # By net: the wire that carries it, its place there, and the wire's width.
        self.carriers: dict[int | str, tuple[str, int, int]] = {}
        # By net: the cell that computes it, while no wire carries it.
        self.unnamed: dict[int | str, Json] = {}
        self.pending: deque[tuple[str, Json]] = deque()
        self.declarations: dict[str, str] = {}
        self.readers = Counter(bit for net in self.nets.values() for bit in net["bits"])
        for cell in self.cells.values():
            self.readers.update(bit for port, bits in cell["connections"].items() if port != "Y" for bit in bits)

    def stem(self, name: str) -> str:
        """A port that Amaranth added is called after the signal that it is part of."""
        if name.startswith("port$"):
            bits = set(self.nets[name]["bits"])
            wholes = (other for other, net in self.nets.items() if other[:5] != "port$" and bits <= set(net["bits"]))
            name = f"{next(wholes, 'signal').split('$')[0]}_bits"
        return re.sub(r"\W+", "_", re.sub(r"\$\d+", "", name), flags=re.ASCII).strip("_")

    def fresh(self, stem: str) -> str:
        name = next(name for n in count(1) if (name := stem if n == 1 else f"{stem}_{n}") not in self.taken)
        self.taken.add(name)
        return name

    def text(self, modules: Mapping[str, "_Module"]) -> str:
        for port, direction in self.ports.items():
            if direction != "output":
                self.carry(self.nets[port]["bits"], port)
        for name, cell in self.cells.items():
            self.claim_outputs(name, cell)
        clocked: list[str] = []
        for name, cell in self.cells.items():
            if cell["type"] == "$dff":
                clocked.append(self.register(cell))
            elif cell["type"] == "$mem_v2":
                clocked += self.memory(self.names[name], cell)
            elif cell["type"][0] != "$":
                clocked.append(self.instance(self.names[name], cell, modules.get(cell["type"])))
        copies = []
        for net in self.nets:
            if (name := self.names[net]) not in self.declarations:
                self.declare(name, len(self.nets[net]["bits"]), self.nets[net])
                copies.append(f"assign {name} = {self.word(self.nets[net]['bits'], name)};")
        logic = []
        while self.pending:
            name, cell = self.pending.popleft()
            logic.append(f"assign {name} = {self.expression(cell, name)};")
        ports = [
            re.sub(r"\b(?=wire |reg )", f"{direction} ", self.declarations.pop(self.names[port]), count=1)
            for port, direction in self.ports.items()
        ]
        sections = ([f"{line};" for line in self.declarations.values()], logic, clocked, copies)
        body = "\n".join("".join(f"  {line}\n" for line in lines) for lines in sections if lines)
        return f"module {self.name}(\n  " + ",\n  ".join(ports) + f"\n);\n{body}endmodule\n"

    def claim_outputs(self, name: str, cell: Json) -> None:
        kind, wired = cell["type"], cell["connections"]
        if kind == "$dff":
            self.carry(wired["Q"], stem="held", kind="reg")
        elif kind == "$mem_v2":
            for port in _memory_ports(cell, "RD"):
                self.carry(port["DATA"], stem=f"{self.names[name]}_word", kind="reg" if port["clocked"] else "wire")
        elif kind[0] != "$":
            for port, bits in wired.items():
                if bits and self.is_output(cell, port):
                    self.carry(bits, stem=f"{self.names[name]}_{self.stem(port.replace('port$', 'bits$'))}")
        elif "Y" not in wired:
            raise ToolError(f"{self.name} holds a {kind} cell, which cannot be written as Verilog")
        elif kind in _SHIFTS and len(wired["A"]) > len(wired["Y"]):
            # The wire takes the whole shifted word, of which the rest is not read.
            wired["Y"] = [*wired["Y"], *(f"{name} {place}" for place in range(len(wired["Y"]), len(wired["A"])))]
            self.claim_outputs(name, cell)
        elif tuple(wired["Y"]) in self.aliases:
            self.pending.append((self.carry(wired["Y"]), cell))
        else:
            self.unnamed |= dict.fromkeys(wired["Y"], cell)

    def is_output(self, cell: Json, port: str) -> bool:
        """A module from another file drives what nothing here does."""
        if "port_directions" in cell:
            return cell["port_directions"][port] == "output"
        driven = {"0", "1", "x", *self.carriers}
        for other in self.cells.values():
            outputs = (name for name, way in other.get("port_directions", {}).items() if way == "output")
            driven.update(bit for name in outputs for bit in other["connections"][name])
        return driven.isdisjoint(cell["connections"][port])

    def carry(self, bits: Bits, net: str | None = None, *, stem: str = "", kind: str = "wire") -> str:
        """Declares the wire or register that carries these nets, by their own name if they have one."""
        net = net or next(iter(self.aliases.get(tuple(bits), ())), None)
        name = self.names[net] if net else self.fresh(stem)
        self.declare(name, len(bits), self.nets[net] if net else {}, kind)
        if kind == "reg" and "x" not in (initial := [self.initial.get(bit, "x") for bit in bits]):
            self.declarations[name] += f" = {_constant(initial)}"
        self.carriers |= {bit: (name, place, len(bits)) for place, bit in enumerate(bits)}
        return name

    def declare(self, name: str, width: int, net: Json, kind: str = "wire") -> None:
        kept = "keep" in net.get("attributes", ()) or (kind == "reg" and name.startswith(REPLICA))
        shape = "signed " * net.get("signed", 0) + f"[{width - 1}:0] " * (width > 1)
        self.declarations[name] = f"{_KEEP * kept}{kind} {shape}{name}"

    def word(self, bits: Bits, reader: str, depth: int = 0) -> str:
        """An operand of exactly these bits. What only `reader` reads is written in place."""
        cell = self.unnamed.get(bits[0]) if bits else None
        nestable = cell and cell["type"] in _NESTABLE and cell["connections"]["Y"] == list(bits)
        if cell and nestable and depth < _DEEPEST_NESTING and all(self.readers[bit] == 1 for bit in bits):
            return f"({self.expression(cell, reader, depth + 1)})"
        for bit in bits:
            if (cell := self.unnamed.get(bit)) and bit not in self.carriers:
                stem = re.sub(rf"^{REPLICA}_|__[a-z]+(_\d+)?$", "", reader)
                stem += "__" + re.split("[$_]", cell["type"])[-1]
                self.pending.append((self.carry(cell["connections"]["Y"], stem=stem), cell))
        return _concatenation([self.carriers.get(bit, "1" if bit == "1" else "0") for bit in bits or "0"])

    def expression(self, cell: Json, reader: str, depth: int = 0) -> str:
        kind, wired = cell["type"], cell["connections"]
        signed, width = "1" in cell["parameters"].get("A_SIGNED", ""), len(wired["Y"])

        def word(bits: Bits) -> str:
            return self.word(bits, reader, depth)

        def fitted(port: str, width: int) -> Bits:
            return [*wired[port], *[wired[port][-1] if signed and wired[port] else "0"] * width][:width]

        def typed(bits: Bits) -> str:
            return f"$signed({word(bits)})" if signed else f"$unsigned({word(bits)})"

        if kind in ("$mux", "$pmux"):
            cases = [(bit, wired["B"][n * width : (n + 1) * width]) for n, bit in enumerate(wired["S"])]
            choices = [f"{word([bit])} ? {word(choice)} :" for bit, choice in cases]
            return (" " if kind == "$mux" else "\n    ").join([*choices, word(wired["A"])])
        if kind in _UNARY:
            return _UNARY[kind] + word(fitted("A", width))
        if kind in _BITWISE:
            return f"{word(fitted('A', width))} {_BITWISE[kind]} {word(fitted('B', width))}"
        if kind in _ARITHMETIC:
            return f" {_ARITHMETIC[kind]} ".join((typed if signed else word)(fitted(port, width)) for port in "AB")
        if kind == "$mul":
            # Factors keep their own widths, by which synthesis counts DSP blocks.
            return " * ".join(typed(wired[port][:width]) for port in "AB")
        if kind in _SHIFTS:
            return f"{typed(fitted('A', width))} {_SHIFTS[kind]} {word(wired['B'])}"
        if kind in _REDUCTIONS:
            return _REDUCTIONS[kind] + word(wired["A"] or ["1" if kind == "$reduce_and" else "0"])
        if kind in _EQUALITIES | _ORDERS:
            left, right = (fitted(port, max(len(wired["A"]), len(wired["B"]))) for port in "AB")
            if kind in _EQUALITIES:
                return f"{word(left)} {_EQUALITIES[kind]} {word(right)}"
            settled = None if signed else _settled(_ORDERS[kind], left, right)
            return settled or f"{typed(left)} {_ORDERS[kind]} {typed(right)}"
        raise ToolError(f"{self.name} holds a {kind} cell, which cannot be written as Verilog")

    def edge(self, clock: Bits, polarity: str) -> str:
        return f"always @({'posedge' if '1' in polarity else 'negedge'} {self.word(clock, 'clock', _DEEPEST_NESTING)})"

    def register(self, cell: Json) -> str:
        wired = cell["connections"]
        name = self.word(wired["Q"], "")
        # Vendors' tools heed `keep` on the register. Yosys merges copies all the same, unless the process has it too.
        edge = _KEEP * name.startswith(REPLICA) + self.edge(wired["CLK"], cell["parameters"]["CLK_POLARITY"])
        return f"{edge} {name} <= {self.word(wired['D'], name)};"

    def memory(self, name: str, cell: Json) -> list[str]:
        given = cell["parameters"]
        width, depth, contents = int(given["WIDTH"], 2), int(given["SIZE"], 2), given["INIT"][::-1]
        styles = "".join(f'(* {key} = "{value}" *) ' for key, value in cell["attributes"].items() if "style" in key)
        styles += "(* no_rw_check *) " * ("no_rw_check" in cell["attributes"])
        self.declarations[name] = f"{styles}reg [{width - 1}:0] {name} [0:{depth - 1}]"
        rows = (f"  {name}[{row}] = {_constant(contents[row * width : (row + 1) * width])};" for row in range(depth))
        lines = ["initial begin", *rows, "end"]

        def address(port: Json) -> str:
            # The braces make it unsigned.
            return f"{{{self.word(port['ADDR'], f'{name}_address')}}}"

        def when(enable: int | str) -> str:
            return "" if enable == "1" else f"if ({self.word([enable], f'{name}_enable')}) "

        def stores(port: Json, target: str) -> Iterator[str]:
            for enable, run in groupby(range(width), port["EN"].__getitem__):
                low, *_ = places = list(run)
                part = f"[{places[-1]}:{low}]" * (len(places) < width)
                yield f"{when(enable)}{target}{part} <= {self.word(port['DATA'][low : places[-1] + 1], name)};"

        writers, transparent = _memory_ports(cell, "WR"), given["RD_TRANSPARENCY_MASK"][::-1]
        for port in writers:
            edge = self.edge(port["CLK"], port["polarity"])
            lines += [f"{edge} {store}" for store in stores(port, f"{name}[{address(port)}]")]
        for index, port in enumerate(_memory_ports(cell, "RD")):
            data, entry = self.word(port["DATA"], ""), f"{name}[{address(port)}]"
            if not port["clocked"]:
                lines.append(f"assign {data} = {entry};")
                continue
            lines += [f"{self.edge(port['CLK'], port['polarity'])} {when(port['EN'][0])}begin", f"  {data} <= {entry};"]
            for writer, seen in zip(writers, transparent[index * len(writers) :], strict=False):
                if seen == "1":
                    lines += [f"  if ({address(writer)} == {address(port)}) {store}" for store in stores(writer, data)]
            lines.append("end")
        return lines

    def instance(self, name: str, cell: Json, module: "_Module | None") -> str:
        if cell["parameters"]:
            raise ToolError(f"{self.name}.{name} has parameters, which cannot be written as Verilog")
        wired = cell["connections"]
        ports = {port: module.names[port] for port in module.ports} if module else {port: port for port in wired}
        lines = (f"    .{label}({self.word(wired[port], f'{name}_{label}')})" for port, label in ports.items())
        return f"{cell['type']} {name} (\n" + ",\n".join(lines) + "\n  );"


def _memory_ports(cell: Json, side: str) -> list[Json]:
    """A memory's read ("RD") or write ("WR") ports, which Yosys packs side by side."""
    given, ports = cell["parameters"], int(cell["parameters"][f"{side}_PORTS"], 2)
    packed = {key: cell["connections"][f"{side}_{key}"] for key in ("CLK", "EN", "ADDR", "DATA")}
    return [
        {key: bits[n * len(bits) // ports : (n + 1) * len(bits) // ports] for key, bits in packed.items()}
        | {"clocked": given[f"{side}_CLK_ENABLE"][-1 - n] == "1", "polarity": given[f"{side}_CLK_POLARITY"][-1 - n]}
        for n in range(ports)
    ]


def _settled(order: str, left: Bits, right: Bits) -> str | None:
    """The result of an unsigned comparison that its constant bits decide, which lint would take for a mistake."""
    if ">" in order:
        left, right = right, left
    least, most = (
        [sum(1 << n for n, bit in enumerate(bits) if bit == "1" or (free and bit != "0")) for bits in (left, right)]
        for free in (False, True)
    )
    slack = "=" in order
    return "1'h1" if most[0] < least[1] + slack else "1'h0" if least[0] >= most[1] + slack else None


def _concatenation(bits: Sequence[str | tuple[str, int, int]]) -> str:
    """Of constant bits, and of wires' bits as `_Module.carriers` has them."""
    parts: list[str] = []
    runs = groupby(enumerate(bits), lambda at: None if isinstance(at[1], str) else (at[1][0], at[1][1] - at[0]))
    for _, run in runs:
        members: list[Any] = [bit for _, bit in run]
        if isinstance(members[0], str):
            parts.append(_constant(members))
            continue
        (name, low, width), high = members[0], members[-1][1]
        parts.append(name if len(members) == width else f"{name}[{high}:{low}]" if high > low else f"{name}[{low}]")
    repeats = [(part, len(list(copies))) for part, copies in groupby(reversed(parts))]
    parts = [part if times == 1 else f"{{{times}{{{part}}}}}" for part, times in repeats]
    return parts[0] if len(parts) == 1 else f"{{{', '.join(parts)}}}"


def _constant(bits: Sequence[str]) -> str:
    return f"{len(bits)}'h{int(''.join(bits)[::-1].replace('x', '0'), 2):x}"


def _natural(name: str) -> list[Any]:
    """Sorts row2 before row10."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", name))]
