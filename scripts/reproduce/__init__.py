"""The papers' tables and the leaderboard: `python -m scripts.reproduce`."""
