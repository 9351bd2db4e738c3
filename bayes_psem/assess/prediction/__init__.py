"""How well a model predicts: LOO, WAIC, held-out rows, and prior and posterior checks."""
