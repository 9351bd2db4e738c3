"""Saved results: one zip file of JSON, Parquet and bare arrays. Nothing in it is code."""
