"""An objective that needs no Lightning: a support vector machine on the digits."""

from nas_examples.extras import require
from torch_cmawm import Trial


def objective(trial: Trial) -> float:
    """The accuracy in three-fold cross-validation."""
    images, labels = require("sklearn.datasets").load_digits(return_X_y=True)
    settings = dict(trial.params["kernel"])
    model = require("sklearn.svm").SVC(C=trial.params["C"], kernel=settings.pop("name"), **settings)
    scores = require("sklearn.model_selection").cross_val_score(model, images, labels, cv=3)
    return float(scores.mean())
