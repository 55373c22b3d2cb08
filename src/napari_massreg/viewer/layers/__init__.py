"""From layers as users have them to arrays on one grid, and back."""
