"""What surrounds a step: its length, the loop over steps, and the Functions that show the result."""
