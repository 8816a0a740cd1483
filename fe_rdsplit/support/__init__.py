"""Helpers that know nothing of the problem: checks of input, collectives, and compiling C."""
