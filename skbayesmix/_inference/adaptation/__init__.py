"""What a chain learns before its first draw. All of it is frozen afterwards."""
