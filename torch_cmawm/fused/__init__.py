"""`fused=True`: the mathematics of `core/`, compiled for the CPU by Numba, file for file.

It is the only second copy of the algorithms, and tests/test_fused.py holds it to the first. Here
a function works on one run, and changes its arrays in place. `layout` says what is where in them.
"""
