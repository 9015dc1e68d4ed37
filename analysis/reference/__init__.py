"""What every method is judged by: Clarabel's optima, feasibility, the tolerance, and samples."""
