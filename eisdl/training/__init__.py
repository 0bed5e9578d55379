"""What a task trains with: the run, the loop, DDP, splits and tracking."""
