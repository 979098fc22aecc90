"""Images as a network sees them: cropped, augmented and normalised, with labels to match."""
