"""The reaction stage: the trajectory equation, solved at each node by a C kernel."""
