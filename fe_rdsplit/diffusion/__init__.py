"""The diffusion stage of the split step: exact in time, or the paper's scheme by SNES."""
