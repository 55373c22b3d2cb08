"""The terms of the objective that compare the map with data: images and landmarks."""
