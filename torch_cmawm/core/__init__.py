"""The mathematics of Watanabe et al. (GECCO 2023), as functions from state to state.

Every tensor has three axes: runs R, then samples, then dimensions N. A vector is (R, 1, N), a
scalar (R, 1, 1) and a population (R, λ, N), so that all of them broadcast. Discrete dimensions
are counted in steps: their values are consecutive integers.

Outside `stopping`, nothing here reads a tensor's value on the host. Python branches only on
constants and on the generation count, which all runs share. In a capturable run that count is a
tensor too: periodic work is then done in every generation, and other branches go through `either`.

On a GPU each operation is a launch, so there are few: masks are multiplied in as they are, and
constants are made once. `fused/` is the same mathematics, compiled for the CPU.
"""
