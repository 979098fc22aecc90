"""From a photograph and a detector's boxes to poses, by a network that learnt from renders."""
