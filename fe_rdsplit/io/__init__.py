"""Meshes, SBML, model files, output and checkpoints."""
