"""Private. cocotb benches and their runner."""
