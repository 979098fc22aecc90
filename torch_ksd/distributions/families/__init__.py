"""One file a family. `family.py` says what a family tells the rest of the library."""
