"""The classes and functions that users call. Nothing below this folder knows them."""
