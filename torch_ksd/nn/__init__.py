"""How does a network predict a density?

`loss.py` trains it through one of the `heads/`, `calibrate.py` tempers it, and `predictors.py` and
`export.py` deploy it.
"""

from torch_ksd._utils import quiet  # first, so that geoopt is imported silently
