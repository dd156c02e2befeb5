"""The parameters, FLOPs and latency of an `nn.Module`. It knows nothing of Lightning or searches.

This package serves our adapters and `shrinking`, and is not part of the public interface.
"""
