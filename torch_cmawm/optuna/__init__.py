"""Our search as a sampler for an Optuna study."""

from importlib.util import find_spec

if find_spec("optuna") is None:
    raise ModuleNotFoundError(
        "torch_cmawm.optuna needs optuna, from the extra 'optuna': "
        'run pip install ".[optuna]" in a clone of torch-cmawm',
        name="optuna",
    )

from torch_cmawm.optuna.sampler import MarginSampler

__all__ = ["MarginSampler"]
