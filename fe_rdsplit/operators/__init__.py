"""Linear algebra on nodal values: the fast matrix, its series, SNES, connected pieces and repair."""
