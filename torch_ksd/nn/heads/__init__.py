"""What a head is, and the loss for one label an input. Each family keeps its own head."""
