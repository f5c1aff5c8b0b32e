"""Fresh copies of a user's scikit-learn estimator."""

from typing import Any


def seeded_clone(estimator: Any, seed: int) -> Any:
    """An unfitted copy in which each ``random_state`` that was left open is ``seed``, also in the
    steps of a pipeline and in any estimator that it wraps."""
    from sklearn.base import clone

    model = clone(estimator, safe=False)
    if hasattr(model, "get_params") and hasattr(model, "set_params"):
        for name, value in model.get_params(deep=True).items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                model.set_params(**{name: seed})
            elif getattr(value, "random_state", 0) is None and not hasattr(value, "get_params"):
                value.random_state = seed  # such as a splitter that shuffles
    elif getattr(model, "random_state", 0) is None:
        model.random_state = seed
    return model
