"""Private. From a design to Amaranth components, bus wrappers and Verilog."""
