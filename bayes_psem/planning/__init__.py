"""Power analysis: whole models fitted to data that another one generates."""
