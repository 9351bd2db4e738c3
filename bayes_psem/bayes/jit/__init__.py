"""Compile a PyTensor log density and its gradient straight to machine code.

PyTensor's own backends take 10 to 50 s for each kind of district, because they compile every
operation apart. A submodel needs only a few kinds of operation, so `lowering` rewrites its graph
in those, `program` differentiates it, and `machine` hands LLVM one function of fused loops.
"""
