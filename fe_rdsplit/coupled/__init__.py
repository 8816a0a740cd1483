"""The coupled step, which solves for reaction and diffusion together: an SDIRK method, SNES and multigrid."""
