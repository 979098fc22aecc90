"""A head decodes outputs into a prediction (`decoder.py`), and gives their loss (`head.py`)."""
