"""Private. Platforms, clocks, the UART bridge, Yosys and nextpnr, and the host driver."""
