"""`KSDLoss`, the heads that read a network's output, and the objectives behind them."""
