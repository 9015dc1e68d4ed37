"""Names that are safe in Verilog, in C and as file names, made from the user's text."""

import re
import unicodedata

# Wires LEAF0, LEAF1 and so on mark the products in the adder tree's order, so that a floorplan can find them.
LEAF = "leaf"
# Likewise, instances LANE0, LANE1 and so on each hold DSP blocks and the memory that feeds them.
LANE = "lane"
_LONGEST = 48
# The keywords of SystemVerilog, which include Verilog's, since many tools read one as the other; then those of C.
_KEYWORDS = """
accept_on alias always always_comb always_ff always_latch and assert assign assume automatic before begin bind bins
binsof bit break buf bufif0 bufif1 byte case casex casez cell chandle checker class clocking cmos config const
constraint context continue cover covergroup coverpoint cross deassign default defparam design disable dist do edge else
end endcase endchecker endclass endclocking endconfig endfunction endgenerate endgroup endinterface endmodule endpackage
endprimitive endprogram endproperty endsequence endspecify endtable endtask enum event eventually expect export extends
extern final first_match for force foreach forever fork forkjoin function generate genvar global highz0 highz1 if iff
ifnone ignore_bins illegal_bins implements implies import incdir include initial inout input inside instance int integer
interconnect interface intersect join join_any join_none large let liblist library local localparam logic longint
macromodule matches medium modport module nand negedge nettype new nexttime nmos nor noshowcancelled not notif0 notif1
null or output package packed parameter pmos posedge primitive priority program property protected pull0 pull1 pulldown
pullup pulsestyle_ondetect pulsestyle_onevent pure rand randc randcase randsequence rcmos real realtime ref reg
reject_on release repeat restrict return rnmos rpmos rtran rtranif0 rtranif1 s_always s_eventually s_nexttime s_until
s_until_with scalared sequence shortint shortreal showcancelled signed small soft solve specify specparam static string
strong strong0 strong1 struct super supply0 supply1 sync_accept_on sync_reject_on table tagged task this throughout time
timeprecision timeunit tran tranif0 tranif1 tri tri0 tri1 triand trior trireg type typedef union unique unique0 unsigned
until until_with untyped use uwire var vectored virtual void wait wait_order wand weak weak0 weak1 while wildcard wire
with within wor xnor xor mailbox process semaphore std
auto bool char double false float goto inline long register short sizeof switch true volatile
"""
# A simulator cannot tell a top module from its own port of the same name.
_PORTS = "clk rst in_valid in_ready in_data in_warm out_valid out_ready out_data out_last out_status out_iterations"
KEYWORDS = frozenset(_KEYWORDS.split())
_RESERVED = KEYWORDS | set(_PORTS.split())


def identifier(text: str) -> str:
    """ASCII letters, digits and single underscores, starting with a letter, and no keyword. Idempotent."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = "_".join(re.findall("[A-Za-z0-9]+", plain))
    if not name[:1].isalpha() or name in _RESERVED:
        name = f"core_{name}"
    return name[:_LONGEST].rstrip("_")
