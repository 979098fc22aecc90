"""Which density fits a sample (`estimation/`), and does it (`gof/`)?"""
