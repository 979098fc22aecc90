"""Images as a network sees them: cropped and augmented, with labels to match."""
