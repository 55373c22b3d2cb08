"""The terms of the objective that compare the map with data: one for each channel, and the landmarks."""
