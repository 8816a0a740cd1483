"""The diffusion stage: UFL forms, the exponential step and the SNES steps."""
