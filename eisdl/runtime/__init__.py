"""What belongs to the running process: its terminal, its threads and the user's plugins."""
