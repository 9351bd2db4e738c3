"""The values behind the fronts: a prepared model, and its optima, refits or posterior draws."""
