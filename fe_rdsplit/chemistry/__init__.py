"""Chemistry without a mesh."""
