"""`torch-ksd analyze`: from a file to a fit, a verdict and a picture."""
