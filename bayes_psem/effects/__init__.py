"""What a fitted model means, written once over draws of the parameters."""
