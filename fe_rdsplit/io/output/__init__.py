"""What a run writes: its folder, history and checkpoint, and the report of ``check``."""
