"""Work that runs outside the event loop."""
