"""One file a family. `base.py` says what a family tells the rest of the library."""
